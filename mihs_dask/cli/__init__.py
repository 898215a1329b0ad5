"""The ``mihs`` command. Exit codes: 0 solved, 1 not converged, 2 bad input, 3 cluster failure."""

import signal
import sys
import threading
import warnings

import click

from mihs_dask._version import __version__
from mihs_dask.cli.commands import convert, demo, explain, merge, predict, solve, summarize
from mihs_dask.errors import ClusterError, InputError, MemoryBudgetError, redact, safe_message

_BAD_INPUT = (InputError, MemoryBudgetError, ImportError, OSError, EOFError)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    click.echo(f"warning: {safe_message(redact(message))}", err=True)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        if threading.current_thread() is threading.main_thread():
            # Being terminated should clean up as Ctrl-C does.
            previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
            ctx.call_on_close(lambda: signal.signal(signal.SIGTERM, previous))
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except click.UsageError as error:
            message = error.format_message()  # it may repeat an argument
            if (shown := safe_message(redact(message))) == message:
                raise
            raise click.UsageError(shown, error.ctx) from None
        except (ClusterError, *_BAD_INPUT) as error:
            click.echo(f"error: {safe_message(redact(error))}", err=True)
            sys.exit(3 if isinstance(error, ClusterError) else 2)
        except KeyboardInterrupt:
            click.echo("interrupted", err=True)
            sys.exit(130)


@click.group(cls=_Commands, commands=[demo, solve, explain, predict, summarize, merge, convert])
@click.version_option(__version__, prog_name="mihs")
def main() -> None:
    """Least squares and ridge regression for matrices that do not fit in memory."""

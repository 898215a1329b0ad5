"""Errors and warnings, and the small checks that raise them."""

import contextlib
import contextvars
import importlib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """An argument or the data cannot be used. The message names the cause and the remedy."""


class MemoryBudgetError(MemoryError):
    """No plan fits the memory budget. The message gives the need and the budget."""


class ClusterError(RuntimeError):
    """The cluster cannot do the work: no scheduler, no workers, or workers of another version."""


class ConvergenceWarning(UserWarning):
    """The answer falls short of what was asked for."""


def printable(text: object, most: int = 80) -> str:
    """A user's name or level on one line of at most ``most`` characters, with controls escaped."""
    text = str(text)
    escaped = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[: most + 1])
    return escaped if len(escaped) <= most else f"{escaped[: most - 1]}…"


def quoted(value: object, most: int = 80) -> str:
    """``repr`` for a message, shortened."""
    if not isinstance(value, str):
        return printable(repr(value), most)
    return repr(value[:most] + "…" if len(value) > most else str(value))


_quiet = contextvars.ContextVar("quiet", default=False)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For inner solves whose status the caller reports. Other threads still warn."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def warn_unconverged(message: str) -> None:
    """The warning points at the first caller outside the package."""
    if _quiet.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mihs_dask."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


def require(module: str, extra: str, feature: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the mihs-dask checkout.'
        ) from error


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; use one of {', '.join(map(repr, choices))}.")


def check_count(name: str, value: Any, least: int = 1, optional: bool = True) -> None:
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; use a whole number of at least {least}.")


def check_between(name: str, value: Any, low: float, high: float = math.inf) -> None:
    """Require ``low < value < high``."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not low < value < high:
        upper = "" if math.isinf(high) else f" and below {high:g}"
        raise InputError(f"{name} is {value!r}; use a finite number above {low:g}{upper}.")


def check_flag(name: str, value: Any) -> None:
    if getattr(value, "shape", ()) != () or value not in (True, False):
        raise InputError(f"{name} is {value!r}; use True or False.")

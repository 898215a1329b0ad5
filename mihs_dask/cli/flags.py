"""The flags that several commands share, and how their text is read."""

import contextlib
import json
import logging
from collections.abc import Callable, Sequence
from functools import reduce

import click
from click import Context, Parameter

from mihs_dask.errors import log

# Spelled out, since the modules that define them take seconds to import. A test compares them.
COVARIANCES = ("classical", "HC0", "HC1", "HC2", "HC3")
FAMILIES = ("gaussian", "binomial", "poisson", "gamma", "multinomial")
METHODS = (
    "direct",
    "mihs",
    "dual",
    "primal-dual",
    "aopt",
    "ihs",
    "damped-ihs",
    "acc-ihs",
    "sketch-project",
    "krylov",
)

Command = Callable[..., None]
Decorator = Callable[[Command], Command]
PerColumn = float | list[float] | dict[str, float] | str | None


def names(_: Context, __: Parameter, values: Sequence[str]) -> list[str]:
    return [name.strip() for value in values for name in value.split(",")]


def _json_object(_: Context, __: Parameter, text: str | None) -> dict[str, object] | None:
    with contextlib.suppress(ValueError):
        options = None if text is None else json.loads(text)
        if isinstance(options, dict | None):
            return options
    raise click.BadParameter('give a JSON object, such as {"anon": true}.')


def _lam(_: Context, __: Parameter, text: str) -> str | float | list[float]:
    if text.lower() in ("gcv", "cv", "loo"):
        return text.lower()
    values = _split_numbers(text)
    return values[0] if len(values) == 1 else values


def _numbers(_: Context, __: Parameter, text: str | None) -> list[float] | str | None:
    return text and _split_numbers(text)


def _split_numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter("give a number, or several separated by commas.") from None


def _per_column(_: Context, __: Parameter, text: str | None) -> PerColumn:
    """Numbers, or pairs such as price=0."""
    if text is None or "=" not in text:
        values = _numbers(_, __, text)
        return values[0] if values and len(values) == 1 else values
    pairs = [part.rpartition("=") for part in text.split(",")]
    return {name.strip(): _split_numbers(value)[0] for name, _, value in pairs}


def _verbose(context: Context, _: Parameter, count: int) -> None:
    if count:
        handler, level = _Echo(), log.level
        log.addHandler(handler)
        log.setLevel(logging.INFO if count == 1 else logging.DEBUG)
        context.call_on_close(lambda: log.removeHandler(handler))
        context.call_on_close(lambda: log.setLevel(level))


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(record.getMessage(), err=True)


def _penalty(_: Context, __: Parameter, text: str | None) -> PerColumn:
    from mihs_dask.data.sources.stores import is_matrix_file
    from mihs_dask.fitting.planning.per_column import STANDARDIZED

    is_text = text is not None and (is_matrix_file(text) or text == STANDARDIZED)
    return text if is_text else _per_column(_, __, text)


target_option = click.option(
    "--target", multiple=True, callback=names, help="The column(s) for b, separated by commas."
)
columns_option = click.option(
    "--columns", multiple=True, callback=names, help="The columns for A; by default all others."
)
storage_option = click.option(
    "--storage-options", callback=_json_object, metavar="JSON", help="For fsspec, with a URL."
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="A Dask scheduler; by default, threads."
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace an existing output.")
_CSV = (
    click.option("--encoding", help="CSV: the code page, if it is neither UTF-8 nor UTF-16."),
    click.option("--delimiter", help="CSV: the separator, or 'tab'."),
    click.option("--decimal", type=click.Choice([".", ","]), help="CSV: the decimal mark."),
    click.option(
        "--header", type=click.IntRange(0), help="CSV: the line of the names; 0 for none."
    ),
    click.option(
        "--na-values",
        multiple=True,
        callback=names,
        help="CSV: the texts that mean a missing value, separated by commas.",
    ),
)
_OF_ROWS = (
    click.argument("data", nargs=-1, required=True, metavar="A [B]"),
    target_option,
    click.option("--formula", help="In place of --target and --columns: 'y ~ np.log(x) + g'."),
    columns_option,
    click.option("--categorical", multiple=True, callback=names, help="Columns to encode."),
    click.option("--drop-first/--keep-first", default=None, help="Each category's first level."),
    click.option(
        "--by", multiple=True, callback=names, help="Columns of ids: a fit for each group."
    ),
    click.option("--offset", help="A column's name, or the path of an array."),
    click.option("--weights", help="A column's name, or the path of an array."),
    click.option("--missing", type=click.Choice(["raise", "drop", "per-target"]), default="raise"),
    click.option("--memory", help="The budget of each process, such as 2GB."),
    click.option(
        "--verbose",
        count=True,
        callback=_verbose,
        expose_value=False,
        help="Log the plan and each pass; twice, each iteration too.",
    ),
    scheduler_option,
    storage_option,
    *_CSV,
)
_OF_A_FIT = (
    click.option("--cov", type=click.Choice(COVARIANCES), default="classical"),
    click.option("--clusters", multiple=True, callback=names, help="One or two columns of ids."),
    click.option(
        "--absorb", multiple=True, callback=names, help="Ids with effects; a^b is an interaction."
    ),
    click.option("--lam", default="0", callback=_lam, help="A number, gcv, cv or loo. [0]"),
    click.option("--lams", callback=_numbers, help="The values that cv or loo compare."),
    click.option("--n-folds", default=5, help="For cv. [5]"),
    click.option("--folds", help="For cv: the column of each row's fold."),
    click.option("--shared-lam", is_flag=True, help="The rule chooses one lam for all targets."),
    click.option("--penalty", callback=_penalty, help="Weights, standardized, or a matrix file."),
    click.option("--lower", callback=_per_column, help="Bounds: numbers, or NAME=number."),
    click.option("--upper", callback=_per_column),
    click.option("--l1-ratio", default=0.0, help="From 0 for ridge to 1 for the lasso. [0]"),
    click.option("--family", type=click.Choice([*FAMILIES, "tweedie"]), default="gaussian"),
    click.option("--power", type=float, help="Of the Tweedie family, such as 1.5."),
    click.option("--intercept", is_flag=True, help="Fit an intercept."),
    click.option("--method", type=click.Choice(["auto", *METHODS]), default="auto"),
    click.option("--tol", default=1e-8, help="The target for the relative error. [1e-8]"),
    click.option("--max-iter", type=int),
    click.option("--seed", default=0),
    click.option("--precise", is_flag=True, help="Refine to the last digit."),
    click.option("--stats", is_flag=True, help="Also give standard errors and R²."),
    click.option("--cache", type=click.Choice(["auto", "memory", "disk", "none"]), default="auto"),
    click.option("--checkpoint", metavar="PATH", help="Save progress there, and resume from it."),
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
)


def _all_of(options: Sequence[Decorator]) -> Decorator:
    return lambda command: reduce(lambda inner, option: option(inner), options[::-1], command)


row_options = _all_of(_OF_ROWS)
problem_options = _all_of(_OF_ROWS + _OF_A_FIT)
summary_options = _all_of(
    [
        click.option("--select", multiple=True, callback=names, help="Of a summary: these groups."),
        click.option("--last", type=click.IntRange(1), help="Of a summary: so many last groups."),
        click.option("--rolling", type=click.IntRange(1), help="Of a summary: windows of groups."),
        click.option("--pooled", is_flag=True, help="Of a summary: one fit for all its groups."),
    ]
)
csv_options = _all_of(_CSV)

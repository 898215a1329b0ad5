"""Errors and warnings, and the small checks that raise them."""

import importlib
import inspect
import logging
import math
import numbers
import re
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

log = logging.getLogger("mihs_dask")

_MOST_MESSAGE = 3000
_HUGE_WORD = re.compile(r"(?<!\S)\S{500,}")
_ORDINARY = "\u200c\u200d\u3000"  # the joiners of Persian and Indic scripts, and the CJK space


def _escaped(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in _ORDINARY else repr(c)[1:-1] for c in text)


def redact(text: object) -> str:
    """Hide the user information and the query of every URL in ``text``."""
    return re.sub(r"(://[^\s?]*)\?\S*", r"\1?…", re.sub(r"(?<=://)\S*@", "…@", str(text)))


def _shortened(text: str, most: int) -> str:
    """The end stays too: it tells similar names apart, and holds the remedy of a message."""
    if len(text) <= most:
        return text
    end = most // 4
    return f"{text[: most - end - 1]}…{text[len(text) - end :]}"


def printable(text: object, most: int = 80) -> str:
    """A user's name or level on one line of at most ``most`` characters, with controls escaped."""
    return _shortened(_escaped(_shortened(str(text), most)), most)


def quoted(value: object, most: int = 80) -> str:
    """``repr`` for a message, shortened."""
    if not isinstance(value, str):
        return printable(repr(value), most)
    return printable(repr(_shortened(str(value), most)), most + 2)


def safe_message(message: object) -> str:
    """A whole message, of bounded length and with no control but the line break."""
    text = _HUGE_WORD.sub(lambda word: _shortened(word[0], 80), str(message))
    lines = _shortened(text, _MOST_MESSAGE).split("\n")
    return _shortened("\n".join(map(_escaped, lines)), _MOST_MESSAGE)


class _SafeMessage(Exception):
    """The backstop for text of a user's, or of a library's, that was not passed to `quoted`."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(safe_message(arg) if isinstance(arg, str) else arg for arg in args))


class InputError(_SafeMessage, ValueError):
    """An argument or the data cannot be used. The message names the cause and the remedy."""


class MemoryBudgetError(MemoryError):
    """No plan fits the memory budget. The message gives the need and the budget."""

    def __init__(self, *args: object) -> None:  # with a second base, Dask could not unpickle it
        super().__init__(*_SafeMessage(*args).args)


class ClusterError(_SafeMessage, RuntimeError):
    """The cluster cannot do the work: no scheduler, no workers, or workers of another version."""


class ConvergenceWarning(_SafeMessage, UserWarning):
    """The answer falls short of what was asked for."""


def warn_unconverged(message: str) -> None:
    warn(message, ConvergenceWarning)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """The warning points at the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mihs_dask."):
        level, frame = level + 1, frame.f_back
    warnings.warn(safe_message(message), category, stacklevel=level)


def require(module: str, extra: str, feature: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the mihs-dask checkout.'
        ) from error


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        known = ", ".join(map(repr, choices))
        raise InputError(f"{name} is {quoted(value)}; use one of {known}.")


def check_count(name: str, value: object, least: int = 1, optional: bool = True) -> None:
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {quoted(value)}; use a whole number of at least {least}.")


def check_between(name: str, value: Any, low: float, high: float = math.inf) -> None:
    """Require ``low < value < high``."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not low < value < high:
        upper = "" if math.isinf(high) else f" and below {high:g}"
        raise InputError(f"{name} is {quoted(value)}; use a finite number above {low:g}{upper}.")


def check_flag(name: str, value: object) -> None:
    if getattr(value, "shape", ()) != () or value not in (True, False):
        raise InputError(f"{name} is {quoted(value)}; use True or False.")

"""What a user says of how a CSV file is written."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from mihs_dask.errors import InputError, quoted


def option(name: str, value: object = ...) -> str:
    """How a message names an option, for Python and for the shell."""
    flag = "--" + name.replace("_", "-")
    if value is ...:
        return f"csv={{{name!r}: ...}} ({flag})"
    return f"csv={{{name!r}: {value!r}}} ({flag} {value})"


@dataclass(frozen=True)
class CsvOptions:
    """What is None is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    header: int | None = None  # its line, from 1, or 0 if there is none
    decimal: str | None = None
    na_values: tuple[str, ...] | None = None  # None for the usual words

    @classmethod
    def of(cls, value: object) -> "CsvOptions":
        """From the argument ``csv``: a dict, or None."""
        if value is None or isinstance(value, CsvOptions):
            return value or cls()
        known = [field.name for field in fields(cls)]
        keys = ", ".join(map(repr, known))
        if not isinstance(value, Mapping):
            raise InputError(f"csv is {quoted(value)}; give a dict with any of the keys {keys}.")
        for key in value:
            if key not in known:
                raise InputError(f"csv has the key {quoted(key)}; its keys are {keys}.")
        return cls(**value)

    def __post_init__(self) -> None:
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        for name, (is_valid, remedy) in _RULES.items():
            value = getattr(self, name)
            if value is not None and not is_valid(value):
                raise InputError(f"{option(name)} is {quoted(value)}; {remedy}.")
        if self.na_values is not None:
            words = tuple(str(word).strip() for word in _as_list(self.na_values))
            object.__setattr__(self, "na_values", words)


def _is_encoding(value: Any) -> bool:
    try:
        b"a".decode(value, "replace")
    except (LookupError, TypeError, ValueError):
        return False
    return True


def _is_delimiter(value: object) -> bool:
    return isinstance(value, str) and len(value) == 1 and value.isascii() and value not in '"\r\n\0'


def _is_line(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0


def _is_mark(value: object) -> bool:
    return isinstance(value, str) and value in (".", ",")


def _as_list(value: object) -> list[object]:
    return list(value) if isinstance(value, list | tuple | set | frozenset) else [value]


def _are_words(value: object) -> bool:
    return all(
        isinstance(word, str | numbers.Real) and not isinstance(word, bool)
        for word in _as_list(value)
    )


_RULES = {
    "encoding": (_is_encoding, "use a name such as 'cp1252'"),
    "delimiter": (_is_delimiter, "give one character, or 'tab'"),
    "header": (_is_line, "give the line of the names, counted from 1, or 0 if there is none"),
    "decimal": (_is_mark, "give '.' or ','"),
    "na_values": (_are_words, "give a list of the texts or numbers that mean a missing value"),
}

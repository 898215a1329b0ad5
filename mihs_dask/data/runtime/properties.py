"""A cached property for values that take a wait, such as for a cluster or a store."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class UnlockedProperty(functools.cached_property[T]):
    """Python 3.11 has one lock for all objects of a class, so two solves could deadlock on it."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        super().__init__(function)
        self.lock = contextlib.nullcontext()

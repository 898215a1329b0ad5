"""Least squares, ridge, the lasso and generalised linear models for data larger than memory.

The names in ``__all__``, and the modules ``estimators`` and ``problems``, are the public interface.
"""

import importlib
from importlib.util import find_spec
from typing import TYPE_CHECKING

from mihs_dask._version import __version__ as __version__

if TYPE_CHECKING:
    from mihs_dask.api import *  # noqa: F403


def __getattr__(name: str) -> object:
    """Names are imported on first use, so that the command line starts at once."""
    if name in ("estimators", "problems"):
        return importlib.import_module(f"{__name__}.{name}")
    # Python asks for a submodule here before it imports it, which must not load everything.
    is_plain = name.isidentifier() and not name.startswith("_")
    if name == "__all__" or (is_plain and not find_spec(f"{__name__}.{name}")):
        api = importlib.import_module(f"{__name__}.api")
        globals().update({each: getattr(api, each) for each in ("__all__", *api.__all__)})
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *importlib.import_module(f"{__name__}.api").__all__})

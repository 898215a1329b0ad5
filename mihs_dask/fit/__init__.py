"""The result of a solve: its values, its printed forms, its plot and its file format."""

from mihs_dask.fit.result import Fit, Iteration, load

__all__ = ["Fit", "Iteration", "load"]

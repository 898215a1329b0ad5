"""Seeded test problems with a known solution. The dense ones are made block by block, lazily."""

from mihs_dask.problems.imaging import deblurring, tomography
from mihs_dask.problems.problem import TestProblem
from mihs_dask.problems.spectra import correlated, spectrum

__all__ = ["TestProblem", "correlated", "deblurring", "spectrum", "tomography"]

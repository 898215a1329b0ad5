"""Arithmetic on one block of rows. NumPy, SciPy and Numba only; all of it releases the GIL."""

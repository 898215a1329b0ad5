"""Kinds of matrix, sketches, kernels and models of the Hessian. None of it knows Dask."""

"""Turning Parquet, CSV, NumPy and Matrix Market files into a Zarr store that solves well."""

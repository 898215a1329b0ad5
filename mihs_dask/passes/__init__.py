"""Passes over the data: the one place that builds Dask graphs for a solve."""

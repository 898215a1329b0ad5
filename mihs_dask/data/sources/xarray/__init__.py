"""xarray Datasets as tables."""

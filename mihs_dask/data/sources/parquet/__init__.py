"""Parquet files, on a disk or remote."""

"""Datasets, their cache and the schedulers: the one place that builds graphs for a solve."""

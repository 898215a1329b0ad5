"""Passes that add up something for each group."""

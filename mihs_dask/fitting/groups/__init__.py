"""One fit for each group."""

"""Methods from the papers that are here for comparison."""

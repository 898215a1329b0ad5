"""Cross-validation along the path of an L1 penalty."""

"""Formulas: parsed as data, and applied to each block of a table."""

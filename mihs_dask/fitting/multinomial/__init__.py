"""Multinomial regression: one target, and a column of ``x`` for each of its classes."""

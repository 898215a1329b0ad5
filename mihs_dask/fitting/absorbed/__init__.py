"""Absorbed effects: take them out of every column, and solve what is left."""

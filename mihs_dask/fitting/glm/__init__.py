"""Generalised linear models, by Newton's method on the models of least squares."""

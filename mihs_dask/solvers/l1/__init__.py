"""Quadratics with an L1 penalty: on all columns, on a working set of them, or by products."""

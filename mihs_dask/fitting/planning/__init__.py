"""Choosing how to solve: cost and memory models, and the plan that comes of them."""

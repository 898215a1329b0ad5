"""Choosing ``lam`` from a model of the Hessian and one gradient."""

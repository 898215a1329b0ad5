"""The Hessian of several factors: their cross-tabulation, and solves with it."""

"""The small problems of the client: models of the Hessian, and solves with them."""

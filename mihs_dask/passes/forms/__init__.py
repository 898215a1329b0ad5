"""The primal and the dual form of a problem, as passes over a `Dataset`."""

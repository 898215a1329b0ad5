"""One factor of ``A`` for any number of targets and of values of ``lam``."""

"""What scores with and without groups share about the model that has only an intercept."""

import numpy as np

from mihs_dask.linalg.protocol import Array, ratio

MOST_STEPS = 100  # of Newton's method for that intercept
FAR_LEVEL = 700.0  # in place of an infinite link, where all targets are 0 or all are 1
NO_DEVIANCE = 1e-200  # above what that level leaves of a deviance that should be 0


def explained_share(deviance: Array, null: Array) -> Array:
    """Targets that do not vary leave nothing to explain, so they score 0 as for R²."""
    return np.where(null < NO_DEVIANCE, 1.0 * (deviance < NO_DEVIANCE), 1 - ratio(deviance, null))

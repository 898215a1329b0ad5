"""Fixed groups of row keys, each with a random generator of its own."""

from collections.abc import Iterator

import numpy as np


def groups(
    start: int, count: int, length: int, seed: int
) -> Iterator[tuple[np.random.Generator, slice, slice]]:
    """For each group that the rows touch: its generator, and their place in it and in the block."""
    for group in range(start // length, -(-(start + count) // length)):
        first = group * length
        low, high = max(start, first), min(start + count, first + length)
        generator = np.random.default_rng([seed, group])
        yield generator, slice(low - first, high - first), slice(low - start, high - start)

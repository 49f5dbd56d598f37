"""Finding the near neighbours of many points, in time proportional to their number."""

from collections.abc import Iterator

import numpy as np

from kaldi_ev.util.arrays import Array

BLOCK_POINTS = 1024  # a point is compared with those of its block alone
_CUTTING_SAMPLE = 64


def _blocks(points: Array, which: Array, random: np.random.Generator) -> Iterator[Array]:
    """Cut the points `which` in two, along a main direction of a random sample, until each part fits a block."""
    count = -(-len(which) // BLOCK_POINTS)
    if count == 1:
        yield which
        return
    sample = points[random.choice(which, _CUTTING_SAMPLE)]
    sample -= sample.mean(axis=0)
    direction = sample.T @ (sample @ (sample[0] - sample[1]))
    cut = len(which) * (count // 2) // count
    for part in np.split(which[np.argpartition(points[which] @ direction, cut)], [cut]):
        yield from _blocks(points, np.sort(part), random)


def nearest(points: Array, count: int, random: np.random.Generator, allowance: Array | None = None) -> Array:
    """The numbers (n, `count`) of each point's nearest others, nearest first. Its own number fills any places left.

    Each point's `allowance` is taken off the squared distances to it. The blocks differ from call to call of one
    `random`, so neighbours that one call parts meet in another.
    """
    found = np.repeat(np.arange(len(points))[:, None], count, axis=1)
    lengths = np.einsum("nv,nv->n", points, points) - (0 if allowance is None else allowance)
    for block in _blocks(points, np.arange(len(points)), random):
        rows = np.arange(len(block))
        nearness = points[block] @ points[block].T - lengths[block] / 2
        nearness[rows, rows] = -np.inf
        for place in range(min(count, len(block) - 1)):
            other = nearness.argmax(axis=1)
            nearness[rows, other] = -np.inf
            found[block, place] = block[other]
    return found

"""Principal component analysis of the speakers' vectors.

It goes through their Gram matrix, which is small however long a supervector is. Where the speakers are many, it makes a
few passes over them instead.
"""

import functools
import warnings
from collections.abc import Callable, Iterable

import numpy as np

from kaldi_ev.util.arrays import Array

GRAM_SPEAKERS = 1000  # for more, the Gram matrix costs more than streaming does
CHUNK = 200  # speakers in memory at once, when streaming
_SPARE_AXES, _STEPS, _EXACT_WIDTH = 10, 4, 2000  # vectors up to that width get an exact covariance matrix


def principal(gram: Array, count: int) -> tuple[Array, Array]:
    """PCA from the speakers' dot products `gram` (S, S): the `count` largest variances (K), and coordinates (S, K).

    The vectors need not be centred. Each column of the coordinates is scaled to unit variance, and an eigenvoice is the
    mean of the supervectors weighted by such a column. A direction that the speakers do not span gets zeros.
    K is `count`, or S if that is less.
    """
    speakers, gram = len(gram), gram.astype(np.float64)
    values, vectors = np.linalg.eigh(gram - gram.mean(axis=0) - gram.mean(axis=1)[:, None] + gram.mean())
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
    return _standardised(values / speakers, vectors * speakers**0.5)


def _standardised(values: Array, coordinates: Array) -> tuple[Array, Array]:
    """Zero the directions that the speakers do not span, and make the others' largest coordinates positive."""
    spanned = values > max(1e-6 * values[0], 1e-12 / len(coordinates))
    signs = np.sign(coordinates[np.abs(coordinates).argmax(axis=0), np.arange(len(values))])
    return spanned * values, coordinates * (spanned * signs)


def streamed(chunks: Callable[[], Iterable[Array]], count: int, standardise: bool = False) -> tuple[Array, Array]:
    """The variances and coordinates of `principal`, from a few passes over the speakers and in time linear in them.

    Each call of `chunks` gives their vectors anew, some speakers at a time, (s, width). K is always `count`.
    `standardise` gives the axes of the correlation matrix.

    For long vectors the result is approximate, but repeatable. Their covariance matrix is never formed: a few steps of
    SciPy's LOBPCG find its leading axes from a seeded random start, with a pass over the speakers for each product.
    """
    from scipy.sparse.linalg import lobpcg

    moments = ((len(each), each.sum(axis=0, dtype=np.float64), np.einsum("sw,sw->w", each, each)) for each in chunks())
    speakers, sums, squares = functools.reduce(lambda a, b: (a[0] + b[0], a[1] + b[1], a[2] + b[2]), moments)
    mean, width = (sums / speakers).astype(np.float32), len(sums)
    scale = 1 / np.sqrt(np.maximum(squares / speakers - mean**2, 1e-8))[:, None] if standardise else np.ones((width, 1))

    def centred_chunks() -> Iterable[Array]:
        return (each - mean for each in chunks())

    def covariance_times(axes: Array) -> Array:
        scaled, total = (scale * axes).astype(np.float32), np.zeros(axes.shape)
        for each in centred_chunks():
            total += each.T @ (each @ scaled)
        return scale * total / speakers

    size = min(count + _SPARE_AXES, width)
    if width <= max(_EXACT_WIDTH, 5 * size):
        covariance = sum((each.T @ each for each in centred_chunks()), np.zeros((width, width)))
        axes = np.linalg.eigh(scale * covariance * scale.T)[1][:, -size:]
    else:
        start = covariance_times(np.random.default_rng(0).normal(size=(width, size)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it says that it stopped early, as it was told to
            axes = lobpcg(covariance_times, np.linalg.qr(start)[0], tol=1e-12, maxiter=_STEPS - 1)[1]
    axes = (scale * axes).astype(np.float32)
    points = np.concatenate([each @ axes for each in centred_chunks()]).astype(np.float64)
    points = np.pad(points, ((0, 0), (0, max(count - size, 0))))
    values, rotation = np.linalg.eigh(points.T @ points / speakers)
    values, rotation = values[::-1][:count], rotation[:, ::-1][:, :count]
    return _standardised(values, points @ (rotation / np.sqrt(np.maximum(values, 1e-30))))

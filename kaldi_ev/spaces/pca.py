"""Principal components through the speakers' Gram matrix, which is small however long a supervector is."""

from __future__ import annotations

import numpy as np

from kaldi_ev.util.arrays import Array


def centred(gram: Array) -> Array:
    return gram - gram.mean(axis=0) - gram.mean(axis=1)[:, None] + gram.mean()


def principal(gram: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest variances (K), and the speakers' coordinates (S, K) scaled to unit variance.

    An eigenvoice is the mean of the supervectors weighted by a column of the coordinates. A direction
    that the speakers do not span gets zeros.
    """
    speakers = len(gram)
    values, vectors = np.linalg.eigh(centred(gram.astype(np.float64)))
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
    real = values > max(1e-6 * values[0], 1e-12)
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    return real * values / speakers, vectors * (real * signs * speakers**0.5)

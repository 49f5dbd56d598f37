"""Variances for speakers whom the model never heard."""

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.spaces.stats_store import StatsStore
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.progress import progress

_FACTOR_OF_CODE = np.float32(10) ** np.linspace(0, 1, 256, dtype=np.float32)  # part of the format of final.ev


def coded(factors: Array) -> Array:
    """Widening `factors` from 1 to 10 in a byte each, which rounds them by less than half a percent."""
    return np.clip(np.rint(255 * np.log10(factors)), 0, 255).astype(np.uint8)


def decoded(stored: Array) -> Array:
    """Widening factors as floats, whether they are `stored` so or `coded`."""
    return _FACTOR_OF_CODE.take(stored) if stored.dtype == np.uint8 else stored


def widening(store: StatsStore, occupancy: Array) -> Array:
    """The factors (G, D) by which to multiply the variances to fit new speakers (docs/auto.md, "Variances").

    A training speaker pulled each mean by their share of its frames. Undoing that gives held-out residuals. `occupancy`
    (G) is each Gaussian's frames in the model's training, which may be more than `store` has. The factors lie between 1
    and `tuning.MOST_WIDENING`.
    """
    total = np.maximum(store.occupancy, occupancy)
    extra = np.zeros(store.gmm.means.shape, np.float32)
    for stats in map(store.speaker, progress(range(len(store)), len(store), "widening, speakers")):
        share = stats.count / (total[stats.gaussians] + tuning.WIDENING_EXTRA_COUNT)
        weight = ((1 - np.minimum(share, tuning.WIDENING_MOST_SHARE)) ** -2 - 1) / np.maximum(stats.count, 1e-5)
        extra[stats.gaussians] += weight[:, None].astype(np.float32) * stats.first**2
    return np.minimum(1 + extra / (total[:, None] + 1e-3), tuning.MOST_WIDENING).astype(np.float32)

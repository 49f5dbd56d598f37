"""A few frames of the training speech, before and after the pipeline that made the model's features of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.util.arrays import Array

CONTEXT = 16  # raw frames on each side of those that are compared. Kaldi's recipes look at most nine frames away
_COMPARED = 8
_TOLERANCE = 0.01  # of the features' size, which is far more than rounding


@dataclass(frozen=True)
class Probe:
    """Some `raw` frames of one utterance, their speaker's `cmvn` statistics, and the `feats` of the middle ones."""

    raw: Array
    cmvn: Array
    feats: Array

    @staticmethod
    def of(raw: Array, cmvn: Array, feats: Array) -> Probe | None:
        """The probe from the middle of an utterance, or None if that is too short."""
        start = (len(raw) - _COMPARED) // 2
        if start < CONTEXT:
            return None
        with_context = raw[start - CONTEXT : start + _COMPARED + CONTEXT]
        return Probe(with_context.astype(np.float32), cmvn, feats[start : start + _COMPARED].astype(np.float32))

    def is_made_by(self, pipeline: Callable[[Array, Array], Array]) -> bool:
        """Whether `pipeline`, given the raw frames and the CMVN statistics, makes the same features."""
        try:
            made = pipeline(self.raw, self.cmvn)[CONTEXT:-CONTEXT]
        except KaldiEvError:  # it cannot even take such frames
            return False
        if made.shape != self.feats.shape:
            return False
        return bool(np.linalg.norm(made - self.feats) <= _TOLERANCE * np.linalg.norm(self.feats))

"""A little of a training speaker's speech, kept raw so that it can be simulated elsewhere."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_ev.util.arrays import Array


@dataclass(frozen=True)
class Passage:
    """Consecutive `raw` frames (T, d), as feats.scp has them, and the `pdfs` (T) that they are aligned to."""

    raw: Array
    pdfs: Array

    @staticmethod
    def joined(passages: Sequence[Passage]) -> Passage:
        """The `passages`, one after another."""
        raw = np.concatenate([each.raw for each in passages], dtype=np.float32)
        return Passage(raw, np.concatenate([each.pdfs for each in passages], dtype=np.int32))

    def __len__(self) -> int:
        return len(self.pdfs)

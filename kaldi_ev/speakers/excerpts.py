"""The few frames of an utterance from which its speaker is told."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.util.arrays import Array


@dataclass(frozen=True)
class Excerpt:
    """An even sample of an utterance's frames.

    `feats` (n, D) are the speaker-independent features of those frames, and `cepstra` (n, C) the first of their raw
    features, before any mean was removed.
    """

    feats: Array
    cepstra: Array

    @staticmethod
    def of(feats: Array, raw: Array) -> Excerpt:
        """The excerpt of an utterance with these speaker-independent `feats` and `raw` features, a row a frame."""
        step = max(tuning.EXCERPT_STEP, -(-len(feats) // tuning.MOST_EXCERPT_FRAMES))
        return Excerpt(feats[::step].astype(np.float32), raw[::step, : tuning.CHANNEL_CEPSTRA].astype(np.float32))

    def __len__(self) -> int:
        """The number of frames that were kept."""
        return len(self.feats)

    def halves(self) -> tuple[Excerpt, Excerpt]:
        """The first and the second half, as if they were two utterances of one speaker."""
        cut = len(self) // 2
        return Excerpt(self.feats[:cut], self.cepstra[:cut]), Excerpt(self.feats[cut:], self.cepstra[cut:])

    def channel(self) -> Array:
        """The mean cepstra of the quiet, the middling and the loud frames, as one vector.

        These tell microphones and rooms apart. A frame's loudness is its first cepstrum.
        """
        by_loudness = self.cepstra[np.argsort(self.cepstra[:, 0], kind="stable")]
        bands = ((int(low * len(self)), int(high * len(self))) for low, high in tuning.LOUDNESS_BANDS)
        return np.concatenate([by_loudness[start : max(stop, start + 1)].mean(axis=0) for start, stop in bands])

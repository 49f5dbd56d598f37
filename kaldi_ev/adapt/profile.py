"""A speaker's profile: the statistics of their speech so far, which any method can turn into a voice."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.stats.moments import PosteriorMix, Stats
from kaldi_ev.util.arrays import Array


@dataclass(frozen=True, eq=False)
class StoredSpeaker:
    """A speaker's `stats` against the si model that has this `fingerprint`.

    `heard` has a mark for each utterance in them, and after it any digest. `cmvn` (2, d + 1) sums their raw features,
    if those were known; the statistics are of features that it normalises. `name` is for messages.
    """

    stats: Stats
    fingerprint: Array
    heard: tuple[str, ...] = ()
    cmvn: Array | None = None
    name: str = field(default="the profile", compare=False)

    @staticmethod
    def new(gmm: Gmm) -> StoredSpeaker:
        """A speaker who has said nothing yet."""
        return StoredSpeaker(Stats.empty(gmm.dim), gmm.fingerprint)

    def of_model(self, gmm: Gmm, model: object = "this model") -> StoredSpeaker:
        """This profile, which must have been made with the si model `gmm`."""
        if not gmm.matches(self.fingerprint):
            raise KaldiEvError(f"{self.name} and {model} do not belong together: the profile is for another model")
        if self.stats.gaussians.max(initial=0) >= gmm.num_gaussians:
            raise KaldiEvError(f"{self.name} is damaged: it names Gaussians that {model} lacks")
        return self

    def joined(self, new: Stats, marks: list[str]) -> StoredSpeaker:
        """This profile with the statistics of more utterances, which have these `marks`."""
        supervised = all(part.posterior_mix.supervised for part in (self.stats, new) if len(part.gaussians))
        stats = replace(self.stats + new, posterior_mix=PosteriorMix(supervised=supervised))
        return replace(self, stats=stats, heard=(*self.heard, *marks))


def mark_of(key: str, feats: Array) -> str:
    """The mark of an utterance in a profile: its key and its length."""
    return f"{key} {len(feats)}"


def digest_of(raw: Array) -> str:
    """A digest of an utterance's `raw` features, which knows it again under any name."""
    return hashlib.sha256(np.ascontiguousarray(raw, np.float32).data).hexdigest()[:16]


def split_mark(mark: str) -> tuple[str, str]:
    """A mark of `StoredSpeaker.heard` as the one that `mark_of` gave, and the digest after it, which may be empty."""
    words = mark.split(" ")
    return " ".join(words[:2]), "".join(words[2:])

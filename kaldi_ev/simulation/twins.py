"""Simulated speakers: stretches of the training speech, each beside its twin in a random environment."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.model.gmm import Gmm, expand
from kaldi_ev.simulation import effects
from kaldi_ev.simulation.spectra import FeatureKind
from kaldi_ev.stats.gselect import Gselect
from kaldi_ev.stats.passages import Passage
from kaldi_ev.util.arrays import Array, even_blocks
from kaldi_ev.util.progress import progress
from kaldi_ev.util.sampling import evenly

Pipeline = Callable[[Array, Array], Array]  # a model's features, from raw frames and those that CMVN is to go by
_BABBLERS = 32


class Twins(NamedTuple):
    """The model's features (T, D) of some speech, as it is and as `simulated`. A frame has one Gaussian in both."""

    clean: Array
    simulated: Array
    gaussians: Array


class Simulation:
    """Makes the same `Twins` each time that it is gone through, so that none need be kept.

    `speech` has raw features of this `kind`, from which `pipeline` makes those of `gmm`.
    """

    def __init__(self, gmm: Gmm, speech: Passage, kind: FeatureKind, pipeline: Pipeline) -> None:
        self._kind, self._pipeline = kind, pipeline
        cuts = list(even_blocks(len(speech), tuning.SIMULATED_FRAMES))
        wanted = gmm.num_pdfs * tuning.SIMULATED_FRAMES_A_PDF // tuning.SIMULATED_FRAMES
        self._count = min(int(np.clip(wanted, *tuning.SIMULATED_RANGE)), tuning.MOST_TWINS * len(cuts))
        cuts = evenly(cuts, self._count)
        self._raw = [speech.raw[cut] for cut in cuts]
        self._clean = [pipeline(raw, raw) for raw in self._raw]
        pairs = zip(self._clean, cuts, strict=True)
        self._gaussians = [_drawn_gaussians(gmm, feats, speech.pdfs[cut]) for feats, cut in pairs]
        self._babblers = [effects.energies_of(kind.bands(raw)) for raw in evenly(self._raw, _BABBLERS)]

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Twins]:
        for number in progress(range(self._count), self._count, "simulated speakers"):
            place, random = number % len(self._raw), np.random.default_rng(number)
            bands = effects.elsewhere(self._kind.bands(self._raw[place]), self._babblers, random)
            raw = self._kind.features(bands, self._raw[place])
            simulated = self._pipeline(raw, raw[effects.clip_of(bands, random)])
            yield Twins(self._clean[place], simulated, self._gaussians[place])


def _drawn_gaussians(gmm: Gmm, feats: Array, pdfs: Array) -> Array:
    """One Gaussian of each frame's pdf, drawn by its posterior. The likeliest would make the frames look too near."""
    gselect = Gselect.of(gmm, np.arange(len(pdfs)), pdfs, np.ones(len(pdfs), np.float32))
    post = gselect.gauss_post(gselect.scores(expand(feats), gmm.score_table))
    points = np.arange(len(pdfs)) + np.random.default_rng(0).uniform(0.001, 0.999, len(pdfs))
    return post.gaussian[np.searchsorted(np.cumsum(post.weight, dtype=np.float64), points)]

"""The samples of a training speaker's speech for which the raw features are needed too."""

import contextlib
from typing import NamedTuple

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.features import FeaturePipeline, cmvn_stats
from kaldi_ev.model.probe import Probe
from kaldi_ev.speakers.excerpts import Excerpt
from kaldi_ev.stats.passages import Passage
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.tables.table_reader import Table
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.sampling import evenly


class Sample(NamedTuple):
    """The `excerpts` of a few of a speaker's utterances, the `probe` from the first, and the `passage` from all."""

    excerpts: tuple[Excerpt, ...]
    probe: Probe | None
    passage: Passage | None


def _start(utterance: Utterance, raw: Array) -> Passage:
    """The passage at the start of an aligned utterance."""
    assert utterance.posteriors
    pdfs = utterance.posteriors.label[: tuning.PASSAGE_FRAMES_AN_UTTERANCE]
    return Passage(raw[: len(pdfs)], pdfs)


class Sampler:
    """Call it with the utterances of a speaker of `data` to get their sample. `raw` is the table of its feats.scp.

    `pipeline` is None if the features came from elsewhere. `raw` may then be unreadable, or have other frames.
    """

    def __init__(self, data: DataDir, raw: Table[Array], pipeline: FeaturePipeline | None) -> None:
        self._raw, self._pipeline = raw, pipeline
        self._cmvn_of = None
        with contextlib.suppress(KaldiEvError):  # a recipe with no CMVN needs no cmvn.scp
            self._cmvn_of = data.cmvn_by_utterance()

    def __call__(self, utterances: list[Utterance]) -> Sample:
        least = tuning.EXCERPT_STEP * tuning.FEWEST_EXCERPT_FRAMES
        usable = [each for each in utterances if each.posteriors and len(each.feats) >= least]
        excerpts, probe, starts = [], None, []
        for utterance in evenly(usable, tuning.EXCERPTS_A_SPEAKER):
            with contextlib.suppress(KaldiEvError):
                raw = self._raw.take(utterance.key)
                if raw is not None and len(raw) == len(utterance.feats) and np.isfinite(raw).all():
                    excerpts.append(Excerpt.of(utterance.feats, raw))
                    probe = probe or self._probe(utterance, raw)
                    starts.append(_start(utterance, raw))
        return Sample(tuple(excerpts), probe, Passage.joined(starts) if starts else None)

    def _probe(self, utterance: Utterance, raw: Array) -> Probe | None:
        cmvn = self._cmvn_of(utterance.key) if self._cmvn_of else None
        if cmvn is None or not np.isfinite(cmvn).all():
            cmvn = cmvn_stats(raw)
        # The features are made again, since a feats.scp of commands gives other dither each time that it is read.
        feats = self._pipeline(raw, cmvn) if self._pipeline else utterance.feats
        return Probe.of(raw, cmvn, feats)

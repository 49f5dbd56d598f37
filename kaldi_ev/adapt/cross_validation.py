"""Cross-validated adaptation (Shinozaki et al. 2009): each utterance gets MAP from the speaker's other utterances.

A first pass's errors in one utterance then never adapt the model that decodes it, so single sounds can move without
a transcript. That learns an accent, which no transform can.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.accumulator import StatsAccumulator
from kaldi_ev.stats.moments import Stats
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.util.arrays import Array, Index
from kaldi_ev.xform.map_solver import map_offsets, pooled, smoothed_offsets


def _residuals(inputs: MethodInputs, voice: Voice, utterance: Utterance) -> Stats:
    """One utterance's statistics, after the voice's transform and centred on the voice's means."""
    gmm = inputs.models.si_model
    stats, _ = StatsAccumulator(gmm, inputs.pdf_weights, [utterance]).accumulate(voice)
    if voice.transform is not None:
        stats = stats.transformed(voice.transform, gmm, voice.gmm)
    for part in stats.blocks():
        part.first[:] -= part.count[:, None] * voice.offsets(part.gaussians)
    return stats


@dataclass(frozen=True)
class _SpeakerResiduals:
    """The sum of a speaker's `_residuals`: the counts and first moments of every Gaussian, and of every pdf."""

    count: Array
    first: Array
    pdf_count: Array
    pdf_first: Array

    @staticmethod
    def of(gmm: Gmm, utterances: Iterable[Stats]) -> _SpeakerResiduals:
        count, first = np.zeros(gmm.num_gaussians, np.float32), np.zeros(gmm.means.shape, np.float32)
        for stats in utterances:
            for part in stats.blocks():
                count[part.gaussians] += part.count
                first[part.gaussians] += part.first
        return _SpeakerResiduals(count, first, *pooled(gmm.pdf_of, gmm.num_pdfs, count, first))


def _refined(voice: Voice, speaker: _SpeakerResiduals, own: Stats, levels: Sequence[Array]) -> Voice:
    """`voice` after MAP on the `speaker`'s residuals less an utterance's `own`. `levels` group the pdfs."""
    gmm, (*prior_counts, gaussian_prior_count) = voice.gmm, tuning.CROSS_PRIOR_COUNTS[-2 - len(levels) :]
    own_count, own_first = pooled(gmm.pdf_of[own.gaussians], gmm.num_pdfs, own.count, own.first)
    of_pdf = smoothed_offsets(speaker.pdf_count - own_count, speaker.pdf_first - own_first, levels, prior_counts)
    own_row = np.full(gmm.num_gaussians, -1, np.int32)
    own_row[own.gaussians] = np.arange(len(own.gaussians))

    def offsets(which: Index) -> Array:
        gaussians, rows = gmm.gaussians[which], own_row[which]
        count, first, heard = speaker.count[gaussians], speaker.first.take(gaussians, 0), np.flatnonzero(rows >= 0)
        count[heard] -= own.count[rows[heard]]
        first[heard] -= own.first.take(rows[heard], 0)
        return voice.offsets(which) + map_offsets(count, first, of_pdf.take(gmm.pdf_of[which], 0), gaussian_prior_count)

    return voice.moved(offsets)


def cross_validated(inputs: MethodInputs, voice: Voice, utterances: Sequence[Utterance]) -> Iterator[Voice]:
    """Yield a voice for each utterance: `voice`, with its means moved by MAP on the speaker's other utterances.

    An utterance's own statistics are subtracted from the speaker's, so the cost is linear. They are accumulated twice
    and not kept, since they are several times the size of the features.
    """
    voice = voice.moved(voice.offsets())  # every utterance needs them, so they are computed once
    speaker = _SpeakerResiduals.of(voice.gmm, (_residuals(inputs, voice, each) for each in utterances))
    for utterance in utterances:
        yield _refined(voice, speaker, _residuals(inputs, voice, utterance), inputs.models.phone_and_state_of_pdf)

"""Cross-validated adaptation (Shinozaki et al. 2009): each utterance gets MAP from the speaker's other utterances.

A first pass's errors in one utterance then never adapt the model that decodes it, so single sounds can move without
a transcript. That learns an accent, which no transform can.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.accumulator import StatsAccumulator
from kaldi_ev.stats.moments import Stats
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.xform.map_solver import smoothed_offsets


def _residuals(inputs: MethodInputs, voice: Voice, utterance: Utterance) -> Stats:
    """One utterance's statistics, after the voice's transform and centred on the voice's means."""
    gmm = inputs.models.si_model
    stats, _ = StatsAccumulator(gmm, inputs.pdf_weights, [utterance]).accumulate(voice)
    if voice.transform is not None:
        stats = stats.transformed(voice.transform, gmm, voice.gmm)
    return stats.centred_on(voice.offsets(stats.gaussians))


def cross_validated(inputs: MethodInputs, voice: Voice, utterances: Sequence[Utterance]) -> Iterator[Voice]:
    """Yield a voice for each utterance: `voice`, with its means moved by MAP on the speaker's other utterances.

    The voices come in the order of `utterances`, and keep the transform, variances and weights of `voice`. A speaker's
    only utterance gets the means of `voice`.

    MAP is smoothed from phone to state, pdf and Gaussian, so Gaussians with no frames move too. Its prior counts are
    `tuning.CROSS_PRIOR_COUNTS`, and --tau plays no part.

    See docs/auto.md, "Cross-validation". An utterance's own statistics are subtracted from the speaker's, so the cost
    is linear. They are accumulated twice and not kept, since they are several times the size of the features.
    """
    gmm, offsets = voice.gmm, voice.offsets()
    count, first = np.zeros(gmm.num_gaussians), np.zeros(gmm.means.shape)
    for utterance in utterances:
        stats = _residuals(inputs, voice, utterance)
        count[stats.gaussians] += stats.count
        first[stats.gaussians] += stats.first
    levels = [labels[gmm.pdf_of] for labels in (*inputs.models.phone_and_state_of_pdf, np.arange(gmm.num_pdfs))]
    prior_counts = tuning.CROSS_PRIOR_COUNTS[-1 - len(levels) :]
    for utterance in utterances:
        own, others = _residuals(inputs, voice, utterance), (count.astype(np.float32), first.astype(np.float32))
        others[0][own.gaussians] -= own.count
        others[1][own.gaussians] -= own.first
        yield voice.moved(offsets + smoothed_offsets(*others, levels, prior_counts))

"""Learning the PLDA from the training speech, with its speakers' labels or with none."""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.speakers.excerpts import Excerpt
from kaldi_ev.speakers.plda import Plda, Voiceprints
from kaldi_ev.util.arrays import Array

log = logging.getLogger(__name__)


def learn_plda(
    speakers: Sequence[Sequence[Excerpt]], voiceprints_of: Callable[[Sequence[Excerpt]], Voiceprints]
) -> Plda | None:
    """The PLDA for the excerpts of these training `speakers`. None if fewer than two have any.

    Where few speakers have several utterances, the labels show too little, and are set aside. The two halves of each
    utterance then stand for one speaker's speech, and what they teach is used to find the training speakers.
    """
    sizes = [len(own) for own in speakers if own]
    if len(sizes) < 2:
        return None
    excerpts = [excerpt for own in speakers for excerpt in own]
    prints, labels = voiceprints_of(excerpts), np.repeat(np.arange(len(sizes)), sizes)
    if _show_enough(labels):
        return Plda.fit(prints, labels)
    from kaldi_ev.speakers.grouping import group_speakers  # it loads much of SciPy

    # In a space of single utterances, the later eigenvoices are those of one utterance or two, and not of a speaker.
    size = len(excerpts[0].channel()) + len(excerpts) // tuning.UTTERANCES_A_WEIGHT
    halves = voiceprints_of([half for excerpt in excerpts for half in excerpt.halves()])
    prints, halves = (Voiceprints(each.vectors[:, :size], each.frames) for each in (prints, halves))
    of_halves = Plda.fit(halves, np.arange(len(halves.frames)) // 2)
    # A few wrong merges hardly change a covariance, and with the usual caution a small sample would have no merges.
    found = group_speakers(of_halves, prints, halves.vectors[::2] - halves.vectors[1::2], size_weight=1.0)
    log.info("few speakers have several utterances; found %d speakers in a sample of %d", found.max() + 1, len(found))
    return Plda.fit(prints, found) if _show_enough(found) else of_halves


def _show_enough(speakers: Array) -> bool:
    """Whether there are several `speakers`, with enough further utterances to estimate how their voiceprints vary."""
    count = speakers.max() + 1
    return count > 1 and len(speakers) - count >= max(tuning.FURTHER_SHARE * len(speakers), tuning.FEWEST_FURTHER)

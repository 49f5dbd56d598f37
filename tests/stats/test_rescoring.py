from dataclasses import replace

import numpy as np

from kaldi_ev.stats.posteriors import Posteriors
from kaldi_ev.stats.rescoring import UNSCORED, likes_for_rescoring


def test_the_pdfs_of_the_posteriors_get_their_likelihoods_and_no_others_do(rough, rough_space):
    utterance = rough.speak(rough.speaker(), 1300)
    voice, random = rough.adapt(utterance, rough_space), np.random.default_rng(0)
    frame = np.sort(random.integers(1, 700, 3000))  # with repeats, and none in the last block
    pdf = random.integers(rough.gmm.num_pdfs, size=3000)
    lattice = replace(utterance, posteriors=Posteriors(1300, frame, pdf, np.full(3000, 1e-20, np.float32)))
    expected = np.full((1300, rough.gmm.num_pdfs), UNSCORED)
    expected[frame, pdf] = voice.log_likelihoods(utterance.feats)[frame, pdf]
    np.testing.assert_allclose(np.concatenate(list(likes_for_rescoring(voice, lattice))), expected, atol=2e-3)


def test_an_utterance_with_no_posteriors_is_scored_in_full(rough, rough_space):
    utterance = rough.speak(0, 20)
    voice = rough.adapt(utterance, rough_space)
    (likes,) = likes_for_rescoring(voice, replace(utterance, posteriors=None))
    np.testing.assert_array_equal(likes, voice.log_likelihoods(utterance.feats))

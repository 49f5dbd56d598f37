"""What only a large model needs: shortlists, and formulas that take a block of Gaussians at a time."""

import numpy as np
import pytest
from scipy.special import logsumexp

from kaldi_ev import tuning
from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.methods.method import VoiceForm
from kaldi_ev.model.gmm import Gmm, expand
from kaldi_ev.model.shortlist import is_large, merged_pdfs
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import TrainOptions
from kaldi_ev.spaces.build import build
from kaldi_ev.stats.gselect import Gselect

PDFS, MIXTURE, DIM = 80, 7, 6


@pytest.fixture(params=["compiled", "numpy"])
def large(request, monkeypatch):
    """A model that counts as large, and frames of it."""
    monkeypatch.setattr(tuning, "LARGE_MODEL_GAUSSIANS", PDFS * MIXTURE)
    if request.param == "numpy":
        monkeypatch.setattr("kaldi_ev.native.loops.library", None)
    random = np.random.default_rng(0)
    means = np.repeat(random.normal(0, 3, (PDFS, DIM)), MIXTURE, 0) + random.normal(0, 0.7, (PDFS * MIXTURE, DIM))
    weights = random.dirichlet(np.ones(MIXTURE), PDFS).ravel()
    gmm = Gmm(weights, means, random.uniform(0.5, 2, means.shape), np.full(PDFS, MIXTURE))
    return gmm, (random.choice(means, 700) + random.normal(size=(700, DIM))).astype(np.float32)


def rough_likes(gmm, feats):
    """The frames' log-likelihoods (T, P) under one Gaussian for each pdf, with its mixture's mean and variance."""
    weights, means, variances = (each.reshape(PDFS, MIXTURE, -1) for each in (gmm.weights, gmm.means, gmm.variances))
    mean = (weights * means).sum(1)
    variance = (weights * (variances + (means - mean[:, None]) ** 2)).sum(1)
    return -0.5 * (np.log(2 * np.pi * variance) + (feats[:, None] - mean) ** 2 / variance).sum(2)


def test_a_merged_pdf_has_the_moments_of_its_mixture(large):
    gmm, feats = large
    found = expand(feats) @ merged_pdfs(gmm, gmm.score_table()).T
    np.testing.assert_allclose(found, rough_likes(gmm, feats), atol=5e-3)


def test_a_shortlist_scores_the_likeliest_pdfs_exactly_and_the_others_roughly(large):
    gmm, feats = large
    voice = Voice(gmm).moved(np.full(gmm.means.shape, 0.3, np.float32))
    found, rough = np.concatenate(list(voice.likes(feats, shortlist=True))), rough_likes(voice.model(), feats)
    edge = np.sort(rough)[:, -round(tuning.SHORTLIST_SHARE * PDFS), None]
    inside, outside = rough > edge + 0.01, rough < edge - 0.01
    np.testing.assert_allclose(found[inside], voice.log_likelihoods(feats)[inside], atol=5e-3)
    np.testing.assert_allclose(found[outside], rough[outside], atol=5e-3)
    assert abs(found - rough)[inside].mean() > 0.1


def test_a_small_model_gets_no_shortlist(large, monkeypatch):
    gmm, feats = large
    for name in ("LARGE_MODEL_GAUSSIANS", "LARGE_MODEL_MIXTURE"):
        assert is_large(gmm)
        with monkeypatch.context() as patch:
            patch.setattr(tuning, name, 561)
            found = np.concatenate(list(Voice(gmm).likes(feats, shortlist=True)))
        np.testing.assert_array_equal(found, Voice(gmm).log_likelihoods(feats))


def test_selection_keeps_to_the_pdfs_that_are_likeliest_with_their_priors(large):
    gmm, feats = large
    log_prior = np.random.default_rng(1).normal(0, 3, PDFS).astype(np.float32)
    selection = Gselect.selected(gmm, feats, log_prior[gmm.pdf_of], np.ones(gmm.num_gaussians, np.float32))
    rough, chosen = rough_likes(gmm, feats) + log_prior, selection.needed[selection.place]
    edge = np.sort(rough)[:, -round(tuning.GSELECT_SHORTLIST_SHARE * PDFS)]
    assert (rough[selection.frame, gmm.pdf_of[chosen]] > edge[selection.frame] - 0.01).all()
    scores = expand(feats) @ gmm.score_table().T + log_prior[gmm.pdf_of]
    shares = np.exp(scores - logsumexp(scores, axis=1, keepdims=True))
    assert shares[selection.frame, chosen].sum() > 0.9 * len(feats)


@pytest.mark.parametrize("method", ["auto", "ev+map", "fmllr"])
@pytest.mark.parametrize("source", list(PosteriorSource))
def test_the_size_of_a_block_changes_no_result(rough, monkeypatch, method, source):
    def likes():
        inputs = rough.inputs(build(rough.system, rough.training, TrainOptions(space="tied")), method=method)
        voice = Adaptation(inputs, source, VoiceForm.BOTH).adapt(utterances).voice
        return voice.log_likelihoods(utterances[0].feats)

    utterances = [rough.speak(rough.speaker(), 400, seed) for seed in range(3)]
    whole = likes()
    monkeypatch.setattr("kaldi_ev.util.arrays.GAUSSIAN_BLOCK", 7)
    np.testing.assert_allclose(likes(), whole, rtol=2e-3, atol=0.02)

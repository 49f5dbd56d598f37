"""Properties of the statistics and of the EM loop."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from helpers import distance
from hypothesis import given, settings
from hypothesis import strategies as st

from kaldi_ev import evidence
from kaldi_ev.adaptation import Adaptation
from kaldi_ev.evidence import Evidence, Wanted
from kaldi_ev.incremental import Running
from kaldi_ev.mixtures import Entries
from kaldi_ev.stats import Stats
from kaldi_ev.voice import Voice


@pytest.fixture(scope="module")
def space(world):
    return world.space(num_eigenvoices=3)


def collect(world, utterances):
    return Evidence(world.context(), utterances).collect(Voice(world.gmm), Wanted(world.gmm))[0]


def assert_close(one, other):
    assert one.gaussians.tolist() == other.gaussians.tolist()
    for name in ("count", "first", "outer"):
        np.testing.assert_allclose(
            getattr(one, name), getattr(other, name), rtol=1e-4, atol=2e-2 if name == "outer" else 1e-3
        )


@given(
    st.lists(st.integers(1, 80), min_size=1, max_size=6),
    st.randoms(),
    st.integers(0, 6),
    st.sampled_from([7, 50, 8192]),
)
def test_statistics_depend_on_neither_order_nor_jobs_nor_batches(world, lengths, random, cut, batch):
    utterances = [world.speak(0, length, seed) for seed, length in enumerate(lengths)]
    whole, shuffled = collect(world, utterances), random.sample(utterances, len(utterances))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(evidence, "_BATCH_FRAMES", batch)
        assert_close(collect(world, shuffled[:cut]) + collect(world, shuffled[cut:]), whole)


@settings(max_examples=25)
@given(st.integers(0, 1000), st.sampled_from(["ev", "robust-ev", "mllr", "fmllr", "kernel"]))
def test_likelihood_never_falls_under_em(world, space, seed, method):
    utterance = world.speak(2 * world.speaker(seed), 1200, seed)
    if method == "kernel":
        space, method = world.space(space="kernel", num_eigenvoices=3), "ev"
    likes = []
    for iterations in range(1, 5):
        voice = world.adapt(utterance, space, method=method, prior=False, num_iters=iterations)
        likes.append(
            voice.log_likelihoods(utterance.feats)[np.arange(1200), utterance.posteriors.label].mean()
            + voice.log_jacobian
        )
    assert all(after >= before - 1e-4 for before, after in pairwise(likes))


def test_incremental_statistics_add_up_to_the_batch_ones(world, space):
    utterances = [world.speak(world.speaker(), 100, seed) for seed in range(4)]
    running = Running(Adaptation(world.context(space, method="fmllr", fmllr_min_count=1e6)))  # frames stay shared alike
    for utterance in utterances:
        running.add(utterance)
    assert_close(running.stats, collect(world, utterances))


def test_gaussians_alone_find_the_speaker(world, space):
    offsets = world.speaker()
    utterance = replace(world.speak(offsets, 5000), posteriors=None)
    assert (
        distance(
            Adaptation(world.context(space, method="ev", num_iters=8), "none").adapt([utterance]).voice,
            offsets,
        )
        < 0.3
    )


@given(st.lists(st.floats(0.001, 1), min_size=1, max_size=200))
def test_thinning_keeps_the_mass(world, masses):
    count = len(masses)
    entries = Entries.of(world.gmm, np.arange(count), np.arange(count) % 30, np.float32(masses))
    assert entries.thinned(0.5).mass.sum() == pytest.approx(sum(masses), abs=0.251)


@pytest.mark.parametrize(
    "method", ["auto", "ev", "robust-ev", "sev", "rsw", "map", "smap", "mllr", "smllr", "fmllr", "smllr+sev"]
)
@pytest.mark.parametrize("prior", [True, False])
def test_identical_frames_and_no_frames_give_finite_output(world, space, method, prior):
    one = world.speak(0, 1)
    same = world.speak(0, 1500)
    same.feats[:], same.posteriors.label[:] = one.feats, one.posteriors.label
    adaptation = Adaptation(world.context(space, method=method, prior=prior))
    for adapted in (adaptation.adapt([same]), adaptation.adapt([]), adaptation.estimate(Stats.empty(4))):
        assert np.isfinite(adapted.voice.log_likelihoods(one.feats)).all() and np.isfinite(adapted.gain)

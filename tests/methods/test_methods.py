"""Each method against its paper's equations written the slow way, or on a planted speaker."""

from dataclasses import replace

import numpy as np
import pytest
from worlds import distance

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.methods.method import VoiceForm
from kaldi_ev.util.arrays import ALL, apply_affine, with_ones
from kaldi_ev.xform import fmllr_solver
from kaldi_ev.xform.fmllr_solver import TransformStats


@pytest.fixture(scope="module")
def space(world):
    return world.space(num_eigenvoices=3)


@pytest.mark.parametrize(
    "method",
    [
        "auto",
        "ev",
        "robust-ev",
        "sev",
        "mllr",
        "smllr",
        "ev+map",
        "mllr+map",
        "ev+smllr",
        "sev+smllr",
        "smllr+ev",
        "smllr+sev",
        "map",
    ],
)
def test_planted_speaker_is_recovered(world, space, method):
    offsets = 2 * world.speaker()
    voice = world.adapt(world.speak(offsets, 40_000), space, VoiceForm.MEANS, method=method, num_iters=4)
    assert distance(voice, offsets) < 0.17


def test_eigenvoices_need_far_less_speech_than_map(world, space):
    offsets = 2 * world.speaker()
    utterance = world.speak(offsets, 100)
    assert distance(world.adapt(utterance, space, method="ev"), offsets) < 0.45
    assert distance(world.adapt(utterance, space, method="map"), offsets) > 0.8


def test_plain_mled_is_equation_8(world, space):
    gmm, linear, utterance = world.gmm, space.si.space, world.speak(world.speaker(), 60)
    voices, origin = linear.basis * gmm.deviations[..., None], gmm.moved(linear.centre)
    left, right = np.zeros(3), np.zeros((3, 3))
    for frame, pdf in zip(utterance.feats.astype(float), utterance.posteriors.label, strict=True):
        mixture = range(gmm.starts[pdf], gmm.starts[pdf + 1])
        density = [
            gmm.weights[g]
            * np.exp(-((frame - gmm.means[g]) ** 2 / gmm.variances[g]).sum() / 2)
            / gmm.deviations[g].prod()
            for g in mixture
        ]
        for g, gamma in zip(mixture, density / np.sum(density), strict=True):
            for j in range(3):
                left[j] += gamma * voices[g, :, j] @ ((frame - origin[g]) / gmm.variances[g])
                for k in range(3):
                    right[j, k] += gamma * voices[g, :, k] @ (voices[g, :, j] / gmm.variances[g])
    voice = world.adapt(utterance, space, method="ev", prior=False, num_iters=1)
    np.testing.assert_allclose(voice.weights, np.linalg.solve(right, left), rtol=1e-4)
    shrunk = world.adapt(utterance, space, method="ev", discount=0.3, num_iters=1)
    np.testing.assert_allclose(shrunk.weights, np.linalg.solve(0.3 * right + np.eye(3), 0.3 * left), atol=1e-2)


def test_rsw_finds_the_mix_of_two_references(world, space):
    linear = space.si.space
    offsets = linear.offsets(linear.coordinates[[2, 5]].mean(axis=0), ALL)
    voice = world.adapt(world.speak(offsets, 40_000), space, method="rsw", num_iters=4)
    assert voice.weights.shape == (24,) and voice.weights.min() >= 0 and voice.weights.sum() == pytest.approx(1)
    assert distance(voice, offsets) < 0.1


@pytest.mark.parametrize("share", [0.0, 0.6, 1.0])
def test_robust_ev_finds_the_share_of_the_unadapted_model(world, space, share):
    linear = replace(space.si.space, centre=np.random.default_rng(0).normal(0, 0.4, world.gmm.means.shape).astype("f4"))
    offsets = (1 - share) * linear.offsets(np.array([[1, -1, 0.5]]), ALL)
    moved = replace(space, si=replace(space.si, space=linear))
    voice = world.adapt(world.speak(offsets, 20_000), moved, method="robust-ev", num_iters=5)
    assert 0 <= voice.weights[-1] <= 1 and voice.weights[-1] == pytest.approx(share, abs=0.05)


def test_smllr_result_is_one_more_basis_vector(world, space):
    utterance, linear = (
        world.speak(np.random.default_rng(3).normal(0, 0.3, 4) + world.speaker()),
        space.si.space,
    )
    options = {"prior": False, "num_iters": 1}
    extra = world.adapt(utterance, space, method="smllr", **options).offsets() - linear.centre
    stats = world.stats(utterance)
    basis, root = np.dstack([linear.basis, extra])[stats.gaussians], np.sqrt(stats.count)[:, None]
    target = stats.centred_on(linear.centre[stats.gaussians]).first / root
    expected = np.linalg.lstsq((basis * root[..., None]).reshape(-1, 4), target.ravel(), rcond=None)[0]
    np.testing.assert_allclose(world.adapt(utterance, space, method="smllr+ev", **options).weights, expected, atol=2e-3)


@pytest.mark.parametrize(
    ("train", "adapt"), [({"tree_depth": 0}, {}), ({}, {"sev_trigger": 1e6}), ({}, {"sev_threshold": 2999})]
)
def test_sev_at_the_root_is_ev(world, train, adapt):
    space, utterance = world.space(num_eigenvoices=3, **train), world.speak(world.speaker())
    plain = world.adapt(utterance, space, method="ev")
    np.testing.assert_allclose(
        world.adapt(utterance, space, method="sev", **adapt).offsets(), plain.offsets(), atol=1e-5
    )


@pytest.mark.parametrize(("structural", "plain"), [("sev", "ev"), ("smllr", "mllr")])
def test_structure_follows_a_speaker_who_differs_between_branches(world, space, structural, plain):
    offsets = np.where(space.tree.nodes(1)[:, None] == 2, world.speaker(1), world.speaker(2))
    utterance = world.speak(offsets, 40_000)
    found = [world.adapt(utterance, space, method=m, num_iters=3, mllr_threshold=8000) for m in (structural, plain)]
    assert distance(found[0], offsets) < 0.5 * distance(found[1], offsets)


def test_smap_is_map_down_the_tree(world, space):
    utterance, tau = world.speak(world.speaker(), 200), 5.0
    stats, tree = world.stats(utterance), space.tree
    voice = world.adapt(utterance, space, method="smap", structural_tau=tau)
    for gaussian in range(0, world.gmm.num_gaussians, 7):
        shift = np.zeros(4)
        paths = [tree.nodes(level)[stats.gaussians] == tree.nodes(level)[gaussian] for level in range(tree.depth + 1)]
        for below in [*paths, stats.gaussians == gaussian]:
            shift = (stats.first[below].sum(axis=0) + tau * shift) / (stats.count[below].sum() + tau)
        np.testing.assert_allclose(voice.offsets()[gaussian], shift, atol=1e-5)


@pytest.mark.parametrize("method", ["fmllr", "ev+fmllr", "auto"])
def test_much_speech_undoes_an_unknown_channel(world, space, method):
    clean = world.speak(0, 100_000)
    channel = np.eye(4, 5) + np.random.default_rng(0).normal(0, 0.1, (4, 5))
    heard = replace(clean, feats=apply_affine(channel, clean.feats))
    voice = world.adapt(heard, space, method=method, num_iters=4)
    assert np.abs(voice.features(heard.feats) - clean.feats).mean() < 0.03


@pytest.mark.parametrize("update", ["full", "diag", "offset"])
def test_transform_is_a_maximum_within_its_form(world, update):
    stats = world.stats(world.speak(world.speaker()))
    totals = TransformStats.observed(stats, world.gmm, world.gmm)
    best = fmllr_solver.solve(totals, update)
    free = {"full": np.ones((4, 5)), "diag": with_ones(np.eye(4)), "offset": with_ones(np.zeros((4, 4)))}[update]
    assert ((best - np.eye(4, 5)) * (1 - free) == 0).all()
    for step in np.random.default_rng(0).normal(0, 1e-3, (20, 4, 5)):
        assert totals.objective(best + step * free) < totals.objective(best)


def test_transform_of_one_utterance_stays_near_its_prior(world, space):
    utterances = [world.speak(world.speaker(), 30, seed) for seed in range(5)]
    spreads = [
        np.std(
            [world.adapt(utt, space, method=method, fmllr_min_count=0).transform for utt in utterances],
            axis=0,
        ).mean()
        for method in ("auto", "fmllr")
    ]
    assert spreads[0] < 0.4 * spreads[1]


@pytest.mark.parametrize(
    ("method", "words"), [("evv", "choices are auto, si"), ("ev+", "choices"), ("map+auto", "first")]
)
def test_unknown_methods_list_the_choices(world, space, method, words):
    with pytest.raises(KaldiEvError, match=words):
        world.adapt(world.speak(0, 10), space, method=method)

"""The named methods, with their priors, against slow versions; and speakers whom only one method recovers."""

from dataclasses import replace

import numpy as np
import pytest
import slow
from scipy.linalg import block_diag
from scipy.optimize import minimize
from worlds import distance

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.methods import mled
from kaldi_ev.methods.chain import Chain
from kaldi_ev.methods.method import VoiceForm
from kaldi_ev.stats.moments import PosteriorMix, Stats

RIDGE = 1 / 0.3


@pytest.fixture(scope="module")
def heard(rough):
    """An utterance, and its statistics with the Gaussians too faint for an eigenvoice solver left out."""
    utterance = rough.speak(rough.speaker() + np.random.default_rng(5).normal(0.1, 0.3, rough.gmm.means.shape), 400)
    count, first = slow.moments(slow.frame_clouds(utterance, rough.gmm, rough.silence, 1), rough.gmm)
    assert count.min() > 0.02
    return utterance, count, first


def once(rough, space, utterance, method, **options):
    return Adaptation(rough.inputs(space, method=method, num_iters=1, silence_weight=1, **options)).adapt([utterance])


def gain_of(offsets, count, first):
    return (first * offsets).sum() - 0.5 * (count[:, None] * offsets**2).sum()


def test_map_starts_from_the_step_before(rough, rough_space, heard):
    prior = once(rough, rough_space, heard[0], "ev").voice.offsets()
    adapted, expected = once(rough, rough_space, heard[0], "ev+map", tau=7), slow.map_update(*heard[1:], prior, 7)
    np.testing.assert_allclose(adapted.voice.offsets(), expected, atol=1e-4)
    assert adapted.gain == pytest.approx(gain_of(expected, *heard[1:]), rel=1e-4) and len(adapted.voice.weights) == 3


def test_smap_starts_from_the_step_before(rough, rough_space, heard):
    utterance, count, first = heard
    prior, tree = once(rough, rough_space, utterance, "ev").voice.offsets(), rough_space.tree
    rest, shifts = first - count[:, None] * prior, np.zeros_like(first)
    for level in range(tree.depth + 1):
        below = tree.nodes(level)[:, None] == tree.nodes(level)
        shifts = slow.map_update(below @ count, below @ rest, shifts, 30)
    found = once(rough, rough_space, utterance, "ev+smap", structural_tau=30).voice.offsets()
    np.testing.assert_allclose(found, slow.map_update(count, first, prior + shifts, 30), atol=1e-4)


@pytest.mark.parametrize(("before", "prior"), [("", True), ("", False), ("map+", True), ("map+", False)])
def test_sev_is_mled_at_each_node_with_its_prior_on_the_roots_weights(rough, rough_space, heard, before, prior):
    (utterance, count, first), space, tree = heard, rough_space.si.space, rough_space.tree
    basis, ridge = space.basis, RIDGE * prior
    if before:
        basis = np.dstack([basis, slow.map_update(count, first, 0 * first, 10) - space.centre])
    root = slow.mled(basis, space.centre, count, first, ridge)
    totals = np.bincount(tree.leaf, count)[4:]
    expected, threshold = np.zeros_like(first), np.sort(totals)[1] + 0.1  # two leaves fall back on their parents
    for g in range(len(count)):
        nodes = [tree.nodes(level) == tree.nodes(level)[g] for level in (1, 2)]
        fed = [below for below in nodes if count[below].sum() >= threshold]
        weights = (
            slow.mled(basis, space.centre, count * fed[-1], first * fed[-1][:, None], ridge, root) if fed else root
        )
        expected[g] = space.centre[g] + basis[g] @ weights
    voice = once(
        rough, rough_space, utterance, f"{before}sev", prior=prior, sev_trigger=399, sev_threshold=threshold
    ).voice
    np.testing.assert_allclose(voice.weights, root, atol=1e-3)
    np.testing.assert_allclose(voice.offsets(), expected, atol=1e-3)
    early = once(rough, rough_space, utterance, f"{before}sev", prior=prior, sev_trigger=401)
    np.testing.assert_allclose(early.voice.offsets(), space.centre + basis @ root, atol=1e-3)
    assert early.gain == pytest.approx(gain_of(space.centre + basis @ root, count, first), rel=1e-3)


@pytest.mark.parametrize("prior", [True, False])
def test_smllr_refines_the_roots_regression_at_each_node(rough, rough_space, heard, prior):
    (utterance, count, first), gmm, tree = heard, rough.gmm, rough_space.tree
    start = once(rough, rough_space, utterance, "ev", prior=prior).voice.offsets()
    means, frames = gmm.moved(start), 1000 * prior
    root = start + slow.regression(gmm, means, count, first - count[:, None] * start, frames, [range(len(count))])[0]
    expected, rest = root.copy(), first - count[:, None] * root
    threshold = np.bincount(tree.leaf, count).max() + 1
    for node in (2, 3):
        if count[below := tree.nodes(1) == node].sum() >= threshold:
            step = slow.regression(gmm, means, count * below, rest * below[:, None], frames, [np.flatnonzero(below)])[0]
            expected[below] += step[below]
    voice = once(rough, rough_space, utterance, "ev+smllr", prior=prior, mllr_threshold=threshold).voice
    np.testing.assert_allclose(voice.offsets(), expected, atol=1e-3)
    assert np.abs(expected - root).max() > 0.01


def test_mllr_waits_for_its_threshold(rough, heard):
    expected = slow.regression(rough.gmm, rough.gmm.means, *heard[1:], 0, [])[0]
    np.testing.assert_allclose(
        once(rough, None, heard[0], "mllr", mllr_threshold=399).voice.offsets(), expected, atol=1e-4
    )
    assert once(rough, None, heard[0], "mllr", mllr_threshold=401).voice.shift is None


def test_fmllr_alone_and_with_the_step_before_as_its_prior(rough, rough_space):
    utterance = rough.speak(rough.speaker() + 0.4, 150)
    clouds = slow.frame_clouds(utterance, rough.gmm, rough.silence)
    count = sum(cloud[0] for cloud in clouds)
    voices = [rough.adapt(utterance, method="fmllr", fmllr_min_count=count + more) for more in (-1, 1)]
    np.testing.assert_allclose(voices[0].transform, slow.best_transform(clouds, rough.sat_model), atol=1e-3)
    assert voices[0].gmm is rough.sat_model and voices[1].gmm is rough.gmm
    means = rough.adapt(utterance, rough_space, method="ev", num_iters=1).means()
    prior = slow.typical_clouds(rough, rough_space.occupancy + 1, means, 1000 * (1 + (2000 / count) ** 2))
    voice = rough.adapt(utterance, rough_space, method="ev+fmllr+ev", num_iters=1)
    np.testing.assert_allclose(voice.transform, slow.best_transform(clouds + prior, rough.sat_model), atol=3e-3)
    sat, (count, first) = rough_space.sat.space, slow.moments(clouds, rough.sat_model, voice.transform)
    np.testing.assert_allclose(voice.weights, slow.mled(sat.basis, sat.centre, count, first, RIDGE), atol=1e-2)


@pytest.mark.parametrize("scale", [1, -8, 8])
def test_joint_robust_ev_is_the_optimum_with_its_share_between_0_and_1(rough, rough_space, heard, scale):
    space = replace(rough_space.si.space, centre=rough_space.si.space.centre * scale)
    basis, (utterance, count, first) = np.dstack([space.basis, -space.centre]), heard
    best = minimize(
        lambda w: RIDGE * w @ w / 2 - gain_of(space.centre + basis @ w, count, first),
        np.zeros(4),
        bounds=[(None, None)] * 3 + [(0, 0.999)],
    )
    moved = replace(rough_space, si=replace(rough_space.si, space=space))
    voice = once(rough, moved, utterance, "robust-ev", robust_weight="joint").voice
    np.testing.assert_allclose([*voice.weights[:3] * (1 - voice.weights[3]), voice.weights[3]], best.x, atol=2e-3)
    np.testing.assert_allclose(voice.offsets(), space.centre + basis @ best.x, atol=2e-3)


@pytest.mark.parametrize(("before", "ridge"), [("", 0), ("", 30), ("map+", RIDGE)])
def test_robust_ev_interpolates_by_the_share_that_predicts_other_pdfs(rough, rough_space, heard, before, ridge):
    space = replace(rough_space.si.space, centre=rough_space.si.space.centre * 4)
    (utterance, count, first), parts = heard, [rough.gmm.pdf_of % 4 == part for part in range(4)]
    start = slow.map_update(count, first, 0 * first, 200) * bool(before)

    def model(share, seen):
        weights = slow.mled(space.basis, space.centre, count * seen, first * seen[:, None], ridge)
        return share * start + (1 - share) * (space.centre + space.basis @ weights)

    def held_out(share):
        return sum(gain_of(model(share, ~part)[part], count[part], first[part]) for part in parts)

    shares = np.linspace(0, 1, 201)
    gains = np.array([held_out(share) for share in shares])
    share = np.average(shares, weights=np.exp(gains / ridge)) if ridge else shares[gains.argmax()]
    moved = replace(rough_space, si=replace(rough_space.si, space=space))
    voice = once(
        rough, moved, utterance, f"{before}robust-ev", tau=200, prior=ridge > 0, discount=1 / (ridge or 1)
    ).voice
    assert 0.1 < share < 0.9 and voice.weights[-1] == pytest.approx(share, abs=0.005)
    np.testing.assert_allclose(voice.offsets(), model(share, count > 0), atol=0.01)


def test_robust_ev_keeps_more_of_the_unadapted_model_for_a_speaker_who_is_like_it(rough, rough_space):
    like, unlike = (
        once(rough, rough_space, rough.speak(size * rough.speaker(), 300), "robust-ev").voice.weights[-1]
        for size in (0, 2)
    )
    assert like > 0.6 and 0 < unlike < 0.2


@pytest.mark.parametrize("before", ["", "map+"])
def test_the_origins_weight_is_lauris(rough, rough_space, heard, before):
    (utterance, count, first), space, gmm = heard, rough_space.si.space, rough.gmm
    unadapted = gmm.means / gmm.deviations  # the paper's supervectors are of means, and not of offsets
    earlier = [unadapted + slow.map_update(count, first, 0 * first, 10)] * bool(before)
    basis = np.dstack([space.basis, *earlier, unadapted + space.centre]).astype(float)
    weights = slow.mled(basis, -unadapted, count, first, 0)
    for method in ("ev", "sev"):
        voice = once(rough, rough_space, utterance, before + method, prior=False, origin_weight=True).voice
        np.testing.assert_allclose(voice.weights, weights, atol=2e-3)
        np.testing.assert_allclose(voice.offsets(), basis @ weights - unadapted, atol=2e-3)


@pytest.mark.parametrize(("scale", "before"), [(1, ""), (6, ""), (6, "map+")])
def test_rsw_is_the_optimum_over_the_references_hull(rough, rough_space, scale, before):
    space, utterance = rough_space.si.space, rough.speak(scale * rough.speaker(), 100)
    count, first = slow.moments(slow.frame_clouds(utterance, rough.gmm, rough.silence, 1), rough.gmm)
    corners, basis = space.coordinates[:, 0], space.basis
    if before:
        corners = block_diag(corners, 1)
        basis = np.dstack([basis, slow.map_update(count, first, 0 * first, 10) - space.centre])

    def cost(mix):
        weights = mix @ corners
        return (RIDGE * weights @ weights / 2 - gain_of(space.centre + basis @ weights, count, first)) / 100

    size, sums_to_one = len(corners), {"type": "eq", "fun": lambda mix: mix.sum() - 1}
    best = minimize(cost, np.full(size, 1 / size), bounds=[(0, 1)] * size, constraints=sums_to_one, tol=1e-12).x
    voice = once(rough, rough_space, utterance, f"{before}rsw").voice
    np.testing.assert_allclose(voice.offsets(), space.centre + basis @ (best @ corners), atol=2e-3)


@pytest.mark.parametrize("before", ["", "map+"])
def test_free_rsw_is_the_likeliest_sum_of_the_references(rough, heard, before):
    (utterance, count, first), eigenspace = heard, rough.space(num_eigenvoices=13)
    space, unadapted = eigenspace.si.space, rough.gmm.means / rough.gmm.deviations
    models = [space.centre + space.basis @ weights for weights in space.coordinates[:, 0]]
    models = np.dstack(models + [slow.map_update(count, first, 0 * first, 10)] * bool(before)) + unadapted[..., None]
    expected = slow.mled(models, -unadapted, count, first, 0)
    voice = once(rough, eigenspace, utterance, f"{before}rsw", prior=False, rsw_weights="free").voice
    np.testing.assert_allclose(voice.weights, expected, atol=5e-3)
    np.testing.assert_allclose(voice.offsets(), models @ expected - unadapted, atol=5e-3)
    assert expected.min() < 0


@pytest.mark.parametrize(
    ("posterior_mix", "ridge", "least"),
    [
        (PosteriorMix(), 1, 0.02),
        (PosteriorMix(prune_posteriors=True), 1, 0.2),
        (PosteriorMix(0.5, prune_posteriors=True), 1, 0.02),
        (PosteriorMix(), 0, 0),
    ],
)
def test_faint_gaussians_are_left_out_under_a_prior(rough_space, posterior_mix, ridge, least):
    count, space = np.float32([0.01, 0.03, 0.19, 0.21, 3]), rough_space.si.space
    point = mled.solve(space, Stats(np.arange(5), count, np.ones((5, 3)), posterior_mix=posterior_mix), ridge)
    expected = slow.mled(space.basis, space.centre, count * (count > least), np.outer(count > least, [1, 1, 1]), ridge)
    np.testing.assert_allclose(point.weights[0], expected, rtol=1e-3, atol=1e-5)


def test_without_a_prior_directions_that_the_speech_does_not_fix_stay_at_zero():
    matrix = np.array([[[4e8, 0, 0], [0, 1e-2, 0], [0, 0, 0]]])
    np.testing.assert_allclose(mled.regularised_solve(matrix, np.array([[4e8, 2e-2, 0]]), 0), [[1, 2, 0]])


@pytest.mark.parametrize("winner", ["ev", "map", "mllr", "smap"])
def test_speakers_whom_only_one_method_recovers(rough, rough_space, winner):
    gmm, random = rough.gmm, np.random.default_rng(3)
    half = np.flatnonzero(gmm.pdf_of % 2)
    offsets, frames, among = {
        "ev": (1.5 * rough.speaker(), 300, half),  # in the space, and nothing like an affine map
        "map": (random.normal(0, 0.4, gmm.means.shape), 40_000, None),  # every Gaussian its own way
        "mllr": (gmm.means @ random.normal(0, 0.08, (3, 3)) / gmm.deviations, 9000, half),
        "smap": (random.normal(0, 0.5, (8, 3))[rough_space.tree.leaf], 9000, half),  # a shift for each leaf
    }[winner]
    utterance, options = (
        rough.speak(offsets, frames, among=among),
        {"mllr_threshold": 0, "structural_tau": 20, "silence_weight": 1},
    )
    rivals = {"ev", "map", "mllr"} | ({"smap"} if winner != "map" else set())
    found = {
        m: distance(rough.adapt(utterance, rough_space, method=m, num_iters=3, **options), offsets) for m in rivals
    }
    assert found.pop(winner) < 0.4 and min(found.values()) > 0.5, found


@pytest.mark.parametrize(
    ("method", "transform_method"),
    [("si", "si"), ("ev+map", "ev+map+fmllr"), ("ev+si+fmllr+map", "ev+fmllr"), ("auto+map", "auto")],
)
def test_the_transform_of_a_chain(method, transform_method):
    assert Chain.parse(method).transform_method == transform_method


@pytest.mark.parametrize(
    ("method", "output", "space", "words"),
    [
        ("auto+fmllr", VoiceForm.BOTH, True, "at most one"),
        ("map+fmllr", VoiceForm.MEANS, True, "cannot hold"),
        ("sev", VoiceForm.BOTH, False, "needs an eigenspace"),
        ("fmllr+ev", VoiceForm.BOTH, True, "no eigenvoices for transformed"),
    ],
)
def test_chains_that_cannot_run_are_refused_at_once(rough, rough_space, method, output, space, words):
    space = replace(rough_space, sat=replace(rough_space.sat, space=None)) if space else None
    with pytest.raises(KaldiEvError, match=words):
        Adaptation(rough.inputs(space, method=method), form=output)

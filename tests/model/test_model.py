"""The GMM, its tree, and voices."""

from dataclasses import replace

import numpy as np
import pytest
import slow
from scipy.special import logsumexp

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.tree import Tree, cluster, merged
from kaldi_ev.model.voice import Voice


def test_likelihoods_of_an_adapted_speaker(rough):
    gmm, offsets, transform = rough.gmm, rough.speaker(), np.eye(3, 4) + 0.05
    voice = replace(Voice(gmm, transform=transform).moved(offsets), widened=rough.sat_model)
    feats = rough.speak(0, 1100).feats
    feats[-1] *= 10
    likes, means = voice.log_likelihoods(feats), gmm.means + np.sqrt(gmm.variances) * offsets
    for t in (0, 600, 1099):
        scores = [slow.log_density(transform @ [*feats[t], 1], rough.sat_model, g, m) for g, m in enumerate(means)]
        expected = [logsumexp(scores[a:b]) for a, b in zip(gmm.starts, gmm.starts[1:], strict=False)]
        np.testing.assert_allclose(likes[t], expected, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(voice.model().means, means, atol=1e-5)
    np.testing.assert_array_equal(voice.model().variances, rough.sat_model.variances)
    assert voice.log_likelihoods(feats[:0]).shape == (0, gmm.num_pdfs)


def test_only_the_gaussians_asked_for_are_computed(rough):
    asked = []
    voice = Voice(rough.gmm).moved(lambda which: asked.append(which) or rough.speaker()[which])
    np.testing.assert_array_equal(voice.offsets(np.array([4, 2])), rough.speaker()[[4, 2]])
    voice.offsets(np.arange(30))
    voice.offsets(np.array([1]))
    assert [type(which) for which in asked] == [np.ndarray, slice]


def test_a_fingerprint_survives_rounding_and_tells_models_apart(rough):
    gmm = rough.gmm
    parts = {"weights": gmm.weights, "means": gmm.means, "variances": gmm.variances, "sizes": gmm.sizes}
    assert gmm.matches(Gmm(**parts | {"means": gmm.means * (1 + 1e-6)}).fingerprint)
    for change in ({"means": gmm.means[::-1]}, {"variances": gmm.variances * 1.01}, {"sizes": gmm.sizes[::-1]}):
        assert not gmm.matches(Gmm(**parts | change).fingerprint)
    assert not gmm.matches(gmm.fingerprint[:, 1:])


@pytest.mark.parametrize(
    "change",
    [{"weights": [1]}, {"weights": [1, -0.5]}, {"variances": [[1], [0]]}, {"sizes": [2, 0]}, {"means": [0, 0]}],
)
def test_what_is_no_gmm_is_refused(change):
    parts = {"weights": [1, 0], "means": [[0], [0]], "variances": [[1], [0.5]], "sizes": [1, 1]}
    assert np.isfinite(Voice(Gmm(**parts)).log_likelihoods([[0]])).all()
    with pytest.raises(KaldiEvError):
        Gmm(**parts | change)


def planted_clusters(centres, sizes):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    means = np.array(centres)[labels] + np.random.default_rng(0).normal(0, 0.2, (len(labels), 2))
    return labels, means, np.ones_like(means) * [1, 9]


def same_partition(one, other):
    return len(set(zip(one, other, strict=True))) == len(set(one)) == len(set(other))


def test_the_tree_splits_along_the_widest_direction_in_standard_deviations():
    labels, means, variances = planted_clusters([[10, 37], [10, 49], [16, 37], [16, 49]], [9, 9, 9, 9])
    tree = Tree.build(Gmm(np.ones(36), means, variances, [36]), 2)
    assert tree.nodes(1).tolist() == (2 + labels // 2).tolist() and tree.leaf.tolist() == (4 + labels).tolist()
    assert tree.under(3, np.arange(36)).tolist() == (labels > 1).tolist()
    seen, count = np.array([0, 1, 9, 20]), np.array([30, 30, 10, 5.0])
    assert tree.classes(seen, count, 60)[::9].tolist() == [4, 2, 1, 1] and not tree.classes(seen, count, 76).any()


def test_clusters_of_unequal_size_are_found():
    labels, means, variances = planted_clusters([[0, 0], [5, 0], [30, 0]], [16, 7, 6])
    assert same_partition(cluster(means, variances, 3), labels)
    assert not cluster(np.ones((5, 2)), np.ones((5, 2)), 3).any()


def test_merged_gaussians_have_the_mixtures_moments():
    mean, variance = merged(np.array([[0.0], [4]]), np.array([[1.0], [2]]))
    assert (mean[0], variance[0]) == (2, 5.5)


def test_a_voice_carries_its_shifts_and_widening_to_a_paired_model(rough):
    gmm, other = rough.gmm, rough.sat_model
    widened = Gmm(gmm.weights, gmm.means, 1.5 * gmm.variances, gmm.sizes)
    voice = replace(Voice(gmm, transform=np.eye(3, 4)).moved(rough.speaker()), widened=widened)
    carried = voice.carried_to(other)
    np.testing.assert_allclose(carried.model().means - other.means, voice.model().means - gmm.means, atol=1e-5)
    np.testing.assert_allclose(carried.model().variances, 1.5 * other.variances, rtol=1e-6)
    assert (
        carried.transform is voice.transform
        and Voice(gmm).carried_to(other).model().means.tolist() == other.means.tolist()
    )


@pytest.mark.parametrize("shape", [(3,), (5, 2), (5, 4), (5, 3, 1)])
def test_features_of_another_shape_are_refused(rough, shape):
    with pytest.raises(KaldiEvError, match="shape"):
        rough.gmm.frames(np.zeros(shape))


def test_scoring_works_in_pieces_that_fit_the_cache():
    sizes = np.repeat([3, 50, 200], [150, 7, 2])
    gmm = Gmm(np.ones(sizes.sum()), np.zeros((sizes.sum(), 1)), np.ones((sizes.sum(), 1)), sizes)
    assert [len(gaussians) for _, gaussians in gmm.tiles] == [192, 192, 66, 150, 150, 50, 200, 200]
    for frames, pieces in ((512, [512]), (513, [257, 256]), (1025, [342, 342, 341])):
        assert [len(piece) for piece in Voice(gmm).likes(np.zeros((frames, 1), "f4"))] == pieces


@pytest.mark.parametrize("depth", [0, 1, 3])
def test_with_no_threshold_each_gaussian_seen_has_its_leaf_as_its_class(rough, depth):
    tree, everyone = Tree.build(rough.gmm, depth), np.arange(rough.gmm.num_gaussians)
    assert tree.classes(everyone, np.ones(len(everyone)), 0).tolist() == tree.leaf.tolist()
    assert set(tree.leaf) == set(range(1 << depth, 2 << depth))


def test_refining_moves_gaussians_to_the_nearer_half():
    means = np.r_[np.linspace(0, 3, 40), [30, 31, 32]][:, None]  # a cut at the mean would split the first group
    means[38:40] = 4.5
    assert same_partition(cluster(means, np.ones_like(means), 2), np.arange(43) >= 40)

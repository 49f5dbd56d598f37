"""The tied space, against its eigenvoices written out in full."""

import numpy as np
import pytest
import slow
from worlds import distance

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.options import TrainOptions
from kaldi_ev.spaces.build import build
from kaldi_ev.spaces.linear import LinearSpace
from kaldi_ev.spaces.references import Regressor
from kaldi_ev.spaces.tied import TiedSpace
from kaldi_ev.spaces.widening import coded, decoded


def tied(world, **options):
    return build(world.system, world.training, TrainOptions(space="tied", **options))


def written_out(space):
    """The centre (G, D) and the eigenvoices (G, D, K), one Gaussian at a time."""
    gmm, centre, basis = space.gmm, [], []
    for g, pdf in enumerate(gmm.pdf_of):
        point, deviations, label = np.append(gmm.means[g], 1), np.sqrt(gmm.variances[g]), space.classes[g]
        centre.append(space.centre[label] @ point / deviations + space.pdf_centre[pdf])
        basis.append(point @ space.basis[label] / deviations[:, None] + space.pdf_basis[np.array([pdf])][0])
    return np.array(centre), np.array(basis)


@pytest.mark.parametrize("classes", [1, 3])
@pytest.mark.parametrize("cached", [True, False])
def test_the_weights_are_those_of_the_eigenvoices_written_out(rough, monkeypatch, classes, cached):
    monkeypatch.setattr("kaldi_ev.spaces.products._MOST_BYTES", cached << 20)
    monkeypatch.setattr("kaldi_ev.methods.mled._LEAST_COUNT", 0)
    eigenspace, utterance = tied(rough, num_eigenvoices=5, regression_classes=classes), rough.speak(rough.speaker(), 60)
    centre, basis = written_out(eigenspace.si.space)
    count, first = slow.dense(rough.stats(utterance), len(centre))
    voice = rough.adapt(utterance, eigenspace, method="ev", num_iters=1)
    weights = slow.mled(basis, centre, count, first, 1 / eigenspace.discount)
    np.testing.assert_allclose(voice.weights, weights, atol=2e-3)
    np.testing.assert_allclose(voice.offsets(), centre + basis @ weights, atol=2e-3)
    some = np.array([2, 3, 17])
    np.testing.assert_allclose(eigenspace.si.space.expand(weights[None], some), basis[some] @ weights, atol=1e-4)


def test_an_eigenvoice_is_the_weighted_mean_of_regressions_and_remainders(rough, monkeypatch):
    monkeypatch.setattr("kaldi_ev.spaces.pca.CHUNK", 16)
    gmm, space, speakers = rough.gmm, tied(rough, num_eigenvoices=3, tau=20).si.space, []
    for _, stats in rough.training:
        count, first = slow.dense(stats.si, gmm.num_gaussians)
        offsets = np.c_[gmm.means, np.ones(len(count))] @ Regressor(gmm, 1)(stats.si)[0].T / gmm.deviations
        for mine in (gmm.pdf_of == pdf for pdf in range(gmm.num_pdfs)):
            offsets[mine] += (first[mine] - count[mine, None] * offsets[mine]).sum(0) / (count[mine].sum() + 20)
        speakers.append(offsets)
    centre, basis = written_out(space)
    np.testing.assert_allclose(centre, np.mean(speakers, axis=0), atol=1e-3)
    expected = np.einsum("sgd,sk->gdk", speakers, space.coordinates[:, 0]) / len(speakers)
    assert np.linalg.norm(basis - expected) < 0.07 * np.linalg.norm(expected)  # the remainders have four bits
    linear = rough.space(num_eigenvoices=3, tau=20).si.space
    np.testing.assert_allclose(space.coordinates, linear.coordinates, atol=1e-3)


def test_the_remainders_follow_what_no_regression_can(rough):
    offsets = rough.speaker() + 0.1
    utterance = rough.speak(offsets, 20_000)
    spaces = tied(rough, num_eigenvoices=3), rough.space(space="mllr-c", num_eigenvoices=3)
    with_remainders, without = (distance(rough.adapt(utterance, each, method="ev"), offsets) for each in spaces)
    assert with_remainders < 0.8 * without


@pytest.mark.parametrize(
    "options", [{"segments": "feature"}, {"fit": "ml"}, {"precision": "full"}, {"reference": "map"}]
)
def test_options_that_need_a_linear_space_get_one_by_default(world, monkeypatch, options):
    monkeypatch.setattr("kaldi_ev.tuning.LARGE_MODEL_GAUSSIANS", 1)
    assert type(build(world.system, world.training, TrainOptions(**options)).si.space) is LinearSpace
    with pytest.raises(KaldiEvError, match="need --space=linear"):
        tied(world, **options)


@pytest.mark.parametrize(("more", "kind", "cls"), [(0, "tied", TiedSpace), (1, "linear", LinearSpace)])
def test_the_default_is_tied_for_a_large_model(world, monkeypatch, more, kind, cls):
    monkeypatch.setattr("kaldi_ev.tuning.LARGE_MODEL_GAUSSIANS", world.gmm.num_gaussians + more)
    eigenspace = build(world.system, world.training, TrainOptions())
    assert type(eigenspace.si.space) is cls and eigenspace.options["space"] == kind


def test_a_widening_in_one_byte_is_within_half_a_percent(rough):
    factors = np.linspace(1, 10, 5000)
    np.testing.assert_allclose(decoded(coded(factors)), factors, rtol=0.005)
    small, full = tied(rough).sat, rough.space().sat
    assert small.widening.itemsize == 1
    np.testing.assert_allclose(small.widened.variances, full.widened.variances, rtol=0.005)

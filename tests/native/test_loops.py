"""Each compiled loop against the NumPy code that it stands in for."""

import os
import shutil

import numpy as np
import pytest
from helpers import ROOT, shell
from hypothesis import example, given, settings
from hypothesis import strategies as st

from kaldi_ev.model.gmm import Gmm, expand
from kaldi_ev.model.shortlist import ShortlistScorer, merged_pdfs
from kaldi_ev.model.voice import Voice
from kaldi_ev.native import loops, rows, score_loops
from kaldi_ev.spaces.packed import PackedBasis
from kaldi_ev.spaces.products import Products
from kaldi_ev.stats.gselect import best_gaussians, best_shortlisted_gaussians
from kaldi_ev.stats.pdf_post import PdfPost, mixture_stats
from kaldi_ev.xform.fmllr_solver import TransformStats, solve

SIZES = st.lists(st.sampled_from([1, 1, 2, 5, 6, 7, 8, 9, 16, 17, 33, 96, 97, 130]), min_size=1, max_size=6)
DIMS, FRAMES, SEEDS = (
    st.sampled_from([1, 3, 8, 13, 39, 40]),
    st.sampled_from([0, 1, 15, 16, 17, 32, 33, 50]),
    st.integers(0, 99),
)


def both(function):
    """The compiled result, and NumPy's."""
    if not loops.library:
        (pytest.fail if os.environ.get("CI") and shutil.which("cc") else pytest.skip)(loops.why_not)
    with np.errstate(all="ignore"), pytest.MonkeyPatch.context() as patch:
        compiled = function()
        patch.setattr(loops, "library", None)
        return compiled, function()


@pytest.fixture(params=[8, 16], ids=["256 bits", "512 bits"])
def each_width(request, monkeypatch):
    if request.param > score_loops.lanes:
        pytest.skip("this processor lacks AVX-512")
    monkeypatch.setattr(score_loops, "lanes", request.param)


def system(sizes, dim, frames, seed):
    random, count = np.random.default_rng(seed), sum(sizes)
    weights = random.random(count) * (random.random(count) > 0.05)
    gmm = Gmm(weights, random.normal(0, 1, (count, dim)), random.uniform(0.5, 2, (count, dim)), sizes)
    return gmm, random.normal(0, 1, (frames, dim)).astype(np.float32)


@pytest.mark.usefixtures("each_width")
@settings(max_examples=150)
@given(SIZES, DIMS, FRAMES, SEEDS, st.sampled_from([0, 0, 30, 1e4, 1e8, 1e30, np.inf, -np.inf, np.nan]))
@example([1], 1, 0, 0, 0)
@example([1], 3, 1, 0, np.inf)
@example([2, 130], 40, 17, 0, np.nan)
def test_likelihoods(sizes, dim, frames, seed, far):
    gmm, feats = system(sizes, dim, frames, seed)
    feats[::3, 0] += far
    found, expected = both(lambda: np.concatenate([np.zeros((0, len(sizes))), *Voice(gmm).likes(feats)]))
    assert found.shape == (frames, len(sizes))
    np.testing.assert_allclose(found, expected, rtol=2e-6, atol=2e-5)


@pytest.mark.usefixtures("each_width")
@given(SIZES, DIMS, FRAMES, SEEDS, st.sampled_from([0, np.nan, np.inf]))
@example([130, 130], 1, 17, 0, 0)
def test_gaussian_selection(sizes, dim, frames, seed, far):
    gmm, feats = system(sizes, dim, frames, seed)
    table, usable = gmm.score_table(), np.arange(frames) % 3 > 0
    feats[~usable, 0] += far
    (counts, found), _ = both(lambda: best_gaussians(table, expand(feats)) if loops.library else None)
    _, (expected_counts, expected) = both(lambda: best_gaussians(table, expand(feats[usable])))
    assert counts[usable].tolist() == expected_counts.tolist() and found.max(initial=0) < len(table)
    frame = np.repeat(np.arange(frames), counts)
    scores, kept = expand(feats[usable]) @ table.T, np.repeat(np.arange(usable.sum()), expected_counts)
    np.testing.assert_allclose(scores[kept, found[usable[frame]]], scores[kept, expected], rtol=1e-6, atol=1e-4)


@given(SIZES, DIMS, SEEDS, st.booleans(), st.booleans())
def test_score_table(sizes, dim, seed, moves, widens):
    (gmm, _), random = system(sizes, dim, 0, seed), np.random.default_rng(seed)
    which = random.integers(gmm.num_gaussians, size=7)
    offsets = random.standard_normal((7, dim), np.float32) if moves else None
    widened = gmm.with_variances(gmm.variances * random.uniform(1, 3, gmm.means.shape)) if widens else None
    np.testing.assert_allclose(*both(lambda: gmm.score_table(which, offsets, widened)), rtol=1e-5, atol=1e-5)


@given(SIZES, DIMS, SEEDS)
def test_merged_pdfs(sizes, dim, seed):
    gmm, _ = system(sizes, dim, 0, seed)
    np.testing.assert_allclose(*both(lambda: merged_pdfs(gmm, gmm.score_table())), rtol=1e-4, atol=1e-4)


@pytest.mark.usefixtures("each_width")
@given(SIZES, DIMS, FRAMES, SEEDS)
def test_shortlisted_likelihoods(sizes, dim, frames, seed):
    gmm, feats = system(sizes * 4, dim, frames, seed)
    scorer = ShortlistScorer(gmm, gmm.score_table())
    found, expected = both(lambda: np.concatenate([np.zeros((0, gmm.num_pdfs)), *scorer(feats)]))
    np.testing.assert_allclose(found, expected, rtol=2e-6, atol=2e-5)


@pytest.mark.usefixtures("each_width")
@given(SIZES, DIMS, FRAMES, SEEDS)
def test_selection_from_a_shortlist(sizes, dim, frames, seed):
    gmm, feats = system(sizes * 11, dim, frames, seed)
    table, expanded = gmm.score_table(), expand(feats)
    merged = merged_pdfs(gmm, table)
    (counts, found), (expected_counts, expected) = both(
        lambda: best_shortlisted_gaussians(gmm, table, merged, expanded)
    )
    assert counts.tolist() == expected_counts.tolist()
    scores, frame = expanded @ table.T, np.repeat(np.arange(frames), counts)
    np.testing.assert_allclose(scores[frame, found], scores[frame, expected], rtol=1e-6, atol=1e-4)


@given(SIZES, DIMS, FRAMES.filter(bool), SEEDS, st.integers(0, 60), st.booleans())
def test_mixture_statistics(sizes, dim, frames, seed, entries, for_transform):
    (gmm, feats), random = system(sizes, dim, frames, seed), np.random.default_rng(seed)
    frame, pdf = np.sort(random.integers(frames, size=entries)), random.integers(len(sizes), size=entries)
    post = PdfPost.of(gmm, frame, pdf, random.random(entries, np.float32))
    final = gmm.with_variances(2 * gmm.variances) if for_transform else None
    (found, like), (expected, expected_like) = both(lambda: mixture_stats(gmm, feats, post, Voice(gmm), final))
    assert like == pytest.approx(expected_like, rel=1e-5, abs=1e-4)
    for field in ("gaussians", "count", "first", "outer")[: 3 + for_transform]:
        np.testing.assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-3, atol=1e-3)


@given(st.integers(1, 90), st.integers(0, 40), SEEDS)
def test_listed_rows(width, count, seed):
    random = np.random.default_rng(seed)
    left, right = random.normal(size=(2, 7, width)).astype(np.float32)
    (one, other), weights = random.integers(7, size=(2, count)), random.normal(size=count)
    np.testing.assert_allclose(*both(lambda: rows.dot_rows(left, one, right, other)), atol=1e-4)
    np.testing.assert_allclose(*both(lambda: rows.add_rows(left, one, weights, other, 8)), atol=1e-4)


@pytest.mark.parametrize("index", [-1, 2])
def test_no_index_reaches_the_loops_that_is_out_of_range(index):
    with pytest.raises(IndexError):
        loops.add_rows(np.ones((2, 3)), np.array([0]), np.ones(1), np.array([index]), 2)


@given(DIMS, st.integers(1, 20), st.integers(0, 80), SEEDS)
def test_packed_eigenvoices(dim, size, count, seed):
    random = np.random.default_rng(seed)
    basis, which = PackedBasis.of(random.normal(size=(9, dim, size))), random.integers(9, size=count)
    weights, values = random.standard_normal(size, np.float32), random.standard_normal((count, dim), np.float32)
    np.testing.assert_array_equal(*both(lambda: basis[which]))
    for found in both(lambda: basis.expand(which, weights)):
        np.testing.assert_allclose(found, basis[which] @ weights, atol=1e-4)
    for found in both(lambda: basis.project(which, values)):
        np.testing.assert_allclose(found, np.tensordot(values, basis[which]), atol=1e-3)
    counts = random.random(count, np.float32)
    expected = np.einsum("g,gdk,gdl->kl", counts, basis[which], basis[which])
    for found in both(lambda: Products(basis.__getitem__, 9, size, np.int16).total(which, counts)):
        np.testing.assert_allclose(found, expected, atol=3e-5 * expected.max())


@given(DIMS, SEEDS)
def test_transforms(dim, seed):
    source, target = (system([130], dim, 0, each)[0] for each in (seed, seed + 1))
    stats = TransformStats.expected(np.ones(130), (source.means, source.variances), (target.means, target.variances))
    np.testing.assert_allclose(*both(lambda: solve(stats, sweeps=3)), atol=1e-8)


def test_without_the_library_the_commands_give_the_same(corpus, tmp_path):
    shutil.copytree(ROOT / "kaldi_ev", tmp_path / "kaldi_ev", ignore=shutil.ignore_patterns("*.so"))
    decode = f"cd {corpus}; kaldi-ev decode exp/ev exp/mono/graph data/test {tmp_path}"
    shell(f"{decode}/compiled")
    shell(f"export PYTHONPATH={tmp_path}; {decode}/numpy")
    assert (tmp_path / "compiled/hyp.txt").read_text() == (tmp_path / "numpy/hyp.txt").read_text()
    assert "NumPy: no C compiler" in shell(f"cd /; PYTHONPATH={tmp_path} kaldi-ev info").stdout
    assert "NumPy: KALDI_EV_KERNEL" in shell("KALDI_EV_KERNEL=numpy kaldi-ev info").stdout

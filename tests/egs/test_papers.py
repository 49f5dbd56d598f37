"""The machinery of egs/papers."""

import importlib
import itertools

import numpy as np
import pytest
from helpers import ROOT, shell

from kaldi_ev.model.voice import Voice

PAPERS = ROOT / "egs/papers"


@pytest.fixture
def local(monkeypatch):
    monkeypatch.syspath_prepend(PAPERS / "local")
    return importlib.import_module


def test_verdicts_rest_on_the_speakers_differences(local, tmp_path):
    counts = local("claims").Counts()
    for number in range(20):
        counts.words[f"s{number}"] = 100
        for name, extra in (("a", 0), ("b", 1), ("c", 40 * (number == 0) - 1)):
            counts.add((name,), f"s{number}", 5 + 2 * number + extra)
    counts.save(tmp_path / "counts.json")
    counts, (a, b, c) = counts.load(tmp_path / "counts.json"), ([(name,)] for name in "abc")
    assert counts.claim("", (3, 5), a, b)[1:] == ["-2.0", "-1.00", "-1.00 to -1.00", "holds"]
    verdicts = [counts.claim("", "", *rest)[-1] for rest in ((b, a), (a, c), (a, b, 2), (a, b, 0.5), (a, c, 2))]
    assert verdicts == ["does not hold", "cannot tell", "holds", "does not hold", "cannot tell"]


def test_rescoring_finds_the_best_of_a_lattices_paths(local, world):
    lines = ["0 2 1 -3,9,1_2", "0 2 2 -2.5,9,3_3", "0 1 3 1,9,4_4_4", "1 0.5,0,5", "1 3 6 0,0,8", "2 1 4 0,0,7", "3"]
    heads = [([1], -3, [1, 2]), ([2], -2.5, [3, 3])]
    heads = [([*words, 4], cost, [*pdfs, 7]) for words, cost, pdfs in heads] + [([3], 1, [4, 4, 4])]
    tails = [([], 0.5, [5]), ([6], 0, [8])]
    paths = [[a + b for a, b in zip(*pair, strict=True)] for pair in itertools.product(heads, tails)]
    lattice, voice = local("rescoring").Lattice.parse(lines, np.arange(30)), Voice(world.gmm).moved(world.speaker())
    speech = [world.speak(0, 4, seed).feats for seed in range(40)]
    found = local("rescoring").rescore(voice, speech, [lattice] * 40, 0.1)
    for feats, path in zip(speech, found, strict=True):
        likes = voice.log_likelihoods(feats)
        words, _, pdfs = min(paths, key=lambda each: each[1] - 0.1 * likes[range(4), each[2]].sum())
        assert (path.words, path.pdfs.tolist()) == (words, pdfs)
    assert len({tuple(path.words) for path in found}) >= 5


def test_whole_word_models_find_their_states_and_no_test_speaker_is_trained_on(local):
    words, random = local("whole_words"), np.random.default_rng(0)
    levels = {"A": [0, 5, 10], "B": [20, 15, 25]}

    def token(word):
        frames = np.repeat(levels[word], [4, 6, 4])[:, None] + random.normal(0, 0.3, (14, 2))
        return words.Token(word, frames.astype(np.float32))

    speakers = {f"s{number}": [[token("A"), token("B")]] * 2 for number in range(10)}
    folds = list(words.folds(speakers, {"A": 3, "B": 3}))
    assert sorted(name for fold in folds for name in fold.test) == sorted(speakers)
    assert all(fold.test.keys() == speakers.keys() - dict(fold.references).keys() for fold in folds)
    models, said = folds[0].models, np.concatenate([token(word).feats for word in "BAA"])
    np.testing.assert_allclose(models.gmm.means[:, 0], [*levels["A"], *levels["B"]], atol=0.3)
    assert models.recognise(models.graph("AB", loop=True), Voice(models.gmm), said) == list("BAA")


def test_the_recipe_refuses_a_work_directory_that_is_somebody_elses(shared, tmp_path):
    (tmp_path / "egs/wsj/s5/steps").mkdir(parents=True)
    done = shell(f"KALDI_ROOT={tmp_path} {PAPERS}/run.sh kuhn {shared}/an4 {tmp_path}", check=False)
    assert done.returncode == 1 and "is not empty" in done.stderr and len(list(tmp_path.iterdir())) == 1

import re

import numpy as np
import pytest
from helpers import ROOT, distance

import kaldi_ev


@pytest.fixture(scope="module")
def adapter(world):
    speech = {f"s{n}": world.speak(world.speaker(n), 2000, n) for n in range(10, 22)}
    return kaldi_ev.Adapter.train(
        world.gmm, {k: (u.feats, u.posteriors.label) for k, u in speech.items()}, num_eigenvoices=3
    )


def test_the_manuals_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL):
        exec(example, names)
    gmm, feats, pdfs = names["gmm"], names["feats"], names["pdfs"]
    before = kaldi_ev.Voice(gmm).log_likelihoods(feats)[np.arange(len(pdfs)), pdfs].mean()
    assert names["likes"][np.arange(len(pdfs)), pdfs].mean() > before + 0.1


def test_saved_space_gives_the_same_voice(world, adapter, tmp_path):
    utterance = world.speak(world.speaker(), 500)
    adapter.save(tmp_path / "final.ev")
    loaded = kaldi_ev.Adapter.load(tmp_path / "final.ev", world.gmm)
    voices = [each.adapt(utterance.feats, utterance.posteriors.label, method="ev") for each in (adapter, loaded)]
    np.testing.assert_array_equal(voices[0].model().means, voices[1].model().means)
    assert distance(voices[0], world.speaker()) < 0.4


def test_incremental_speaker_resumes(world, adapter, tmp_path):
    one, two = (world.speak(world.speaker(), 300, seed) for seed in (1, 2))
    speaker = kaldi_ev.IncrementalSpeaker(adapter)
    np.testing.assert_array_equal(speaker.voice.model().means, world.gmm.means)
    speaker.add(one.feats, one.posteriors.label)
    speaker.save(tmp_path / "state")
    resumed = kaldi_ev.IncrementalSpeaker(adapter, state=tmp_path / "state")
    np.testing.assert_allclose(resumed.add(two.feats).model().means, speaker.add(two.feats).model().means, atol=1e-5)


def test_state_of_a_simpler_method_is_refused(world, adapter, tmp_path):
    speaker = kaldi_ev.IncrementalSpeaker(adapter, method="ev")
    speaker.add(world.speak(0, 50).feats)
    speaker.save(tmp_path / "state")
    with pytest.raises(kaldi_ev.KaldiEvError, match="another method"):
        kaldi_ev.IncrementalSpeaker(adapter, state=tmp_path / "state")


@pytest.mark.parametrize(
    ("feats", "pdfs", "words"),
    [
        (np.ones((5, 3)), None, "shape"),
        (np.full((5, 4), np.nan), None, "NaN"),
        (np.ones((2, 4)), [0], "2 frames"),
        (np.ones((1, 4)), [99], "transition-ids"),
    ],
)
def test_bad_arrays(adapter, feats, pdfs, words):
    with pytest.raises(kaldi_ev.KaldiEvError, match=words):
        adapter.adapt(feats, pdfs)


def test_load_from_a_directory(corpus):
    assert kaldi_ev.Adapter.load(corpus / "exp/ev").adapt(np.zeros((9, 13))).weights.shape == (39,)

import pickle

import numpy as np
import pytest
import soundfile
from helpers import MEMO, MEMO_WORDS, SYSTEM, matrices
from worlds import distance

import kaldi_ev


@pytest.fixture(scope="module")
def adapter(world):
    speech = {f"s{n}": world.speak(world.speaker(n), 2000, n) for n in range(10, 22)}
    return kaldi_ev.Adapter.train(
        world.gmm, {k: (u.feats, u.posteriors.label) for k, u in speech.items()}, num_eigenvoices=3
    )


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


def bad_features():
    good = np.ones((5, 4))
    return [good[:, :3], good[0], good * np.nan, good * 1e300, good * 1j, "feats", None, {}, [[1, 2], [3]], object()]


@pytest.mark.parametrize("feats", bad_features(), ids=lambda value: type(value).__name__)
def test_bad_features_to_any_method(world, adapter, feats):
    speaker = kaldi_ev.IncrementalSpeaker(adapter)
    for call in (
        adapter.adapt,
        speaker.add,
        adapter.adapt(np.ones((5, 4))).log_likelihoods,
        lambda feats: kaldi_ev.Adapter.train(world.gmm, {"a": (feats, [0] * 5)}),
    ):
        with pytest.raises(kaldi_ev.KaldiEvError, match="features"):
            call(feats)


@pytest.mark.parametrize(
    "call",
    [
        "Gmm([1], [[np.nan]], [[1]], [1])",
        "Gmm([1], [[0]], [[np.inf]], [1])",
        "Gmm([-1], [[0]], [[1]], [1])",
        "Gmm([1], [[0]], [[1]], 1)",
        "Gmm([1], [[0]], [[1]], [1.5])",
        "Gmm([1], [[]], [[]], [1])",
        "Gmm('w', [[0]], [[1]], [1])",
        "Adapter.load(None)",
        "Adapter.load('a\\0b')",
        "Adapter.load('x' * 999)",
        "Adapter.load('gone', gmm)",
        "Adapter.load('saved.ev', 'final.mdl')",
        "Adapter.load('saved.ev')",
        "Adapter.train(None, speech)",
        "Adapter.train(gmm, [feats])",
        "Adapter.train(gmm, {})",
        "Adapter.train(gmm, {'a': feats, 'b': feats})",
        "Adapter.train(gmm, {'a': (feats, None), 'b': 3})",
        "Adapter.train(gmm, speech, num_eigenvoices=1.5)",
        "Adapter.train(gmm, speech, num_eigenvoices='2')",
        "Adapter.train(gmm, speech, space=3)",
        "Adapter.train(gmm, speech, space='cubic')",
        "Adapter.train(gmm, speech, silence_pdfs=[99])",
        "Adapter.train(gmm, speech, silence_pdfs='1:2')",
        "adapter.adapt(feats, method=None)",
        "adapter.adapt(feats, ['a'] * 5)",
        "adapter.adapt(feats, [0.5] * 5)",
        "adapter.adapt(feats, [[0], [1, 2]])",
        "adapter.save(3)",
        "adapter.save('.')",
        "adapter.save('mine')",
        "adapter.save('mine/final.ev')",
        "IncrementalSpeaker(gmm)",
        "IncrementalSpeaker(adapter, method=['ev'])",
        "IncrementalSpeaker(adapter, state=5)",
        "IncrementalSpeaker(adapter, state='saved.ev')",
        "IncrementalSpeaker(adapter).save('mine')",
    ],
)
def test_other_bad_input(world, adapter, tmp_path, monkeypatch, call):
    monkeypatch.chdir(tmp_path)
    adapter.save("saved.ev")
    (tmp_path / "mine").write_text("mine")
    feats = np.ones((5, 4))
    names = {name: getattr(kaldi_ev, name) for name in kaldi_ev.__all__} | {"np": np, "gmm": world.gmm}
    with pytest.raises(kaldi_ev.KaldiEvError):
        eval(call, names | {"adapter": adapter, "feats": feats, "speech": dict.fromkeys("ab", (feats, [0] * 5))})
    assert (tmp_path / "mine").read_text() == "mine"


@pytest.mark.parametrize("space", ["linear", "kernel", "mllr-b"])
def test_numpy_integers_save_as_pythons(world, tmp_path, space):
    speech = [world.speak(world.speaker(n), 500, n) for n in range(5)]
    for name, whole, many in (("python", int, set), ("numpy", np.int64, np.array)):
        speakers = {whole(n): (utt.feats, utt.posteriors.label) for n, utt in enumerate(speech)}
        options = {"num_eigenvoices": whole(2), "silence_pdfs": many([whole(0), whole(3)]), "space": space}
        kaldi_ev.Adapter.train(world.gmm, speakers, **options).save(tmp_path / name)
    assert (tmp_path / "python").read_bytes() == (tmp_path / "numpy").read_bytes()
    assert len(kaldi_ev.Adapter.load(tmp_path / "numpy", world.gmm).adapt(speech[0].feats).weights) >= 2


def test_a_sat_system_is_saved_and_loaded(an4, golden, tmp_path):
    adapter, feats = kaldi_ev.Adapter.load("exp/tri3_ev"), matrices(golden / "feats.lda.ark")["fcaw-an406"]
    adapter.save(tmp_path / "saved")
    expected = adapter.adapt(feats).log_likelihoods(feats)
    for path in (tmp_path / "saved", "exp/tri3_ev/final.ev"):
        np.testing.assert_array_equal(
            kaldi_ev.Adapter.load(path, adapter.gmm).adapt(feats).log_likelihoods(feats), expected
        )


def test_a_speaker_with_no_speech_is_saved_and_loaded(world, adapter, tmp_path):
    speaker = kaldi_ev.IncrementalSpeaker(adapter)
    speaker.add(np.zeros((0, 4)))
    speaker.save(tmp_path / "state")
    voice = kaldi_ev.IncrementalSpeaker(adapter, state=tmp_path / "state").voice
    np.testing.assert_array_equal(voice.model().means, world.gmm.means)


@pytest.mark.parametrize(
    ("space", "method"),
    [("linear", method) for method in ("auto", "si", "ev", "map", "mllr", "smap", "sev", "rsw", "fmllr+ev")]
    + [("kernel", "ev"), ("tied", "auto"), ("mllr-b", "auto")],
)
def test_voices_adapters_and_speakers_can_be_pickled(world, tmp_path, space, method):
    speech = {f"s{n}": world.speak(world.speaker(n), 500, n) for n in range(10, 16)}
    speakers = {name: (each.feats, each.posteriors.label) for name, each in speech.items()}
    kaldi_ev.Adapter.train(world.gmm, speakers, space=space).save(tmp_path / "final.ev")
    adapter, feats = kaldi_ev.Adapter.load(tmp_path / "final.ev", world.gmm), world.speak(world.speaker(), 1200).feats

    def copied(thing):
        return pickle.loads(pickle.dumps(thing))

    voice = adapter.adapt(feats, method=method)
    likes = voice.log_likelihoods(feats)
    np.testing.assert_allclose(copied(voice).log_likelihoods(feats), likes, rtol=1e-5)
    np.testing.assert_allclose(copied(copied(voice)).model().means, voice.model().means, rtol=1e-5)
    np.testing.assert_array_equal(copied(voice).weights, voice.weights)
    np.testing.assert_allclose(copied(adapter).adapt(feats, method=method).log_likelihoods(feats), likes, rtol=1e-5)
    speaker = kaldi_ev.IncrementalSpeaker(adapter, method=method)
    speaker.add(feats[:600])
    twin = copied(speaker)
    np.testing.assert_allclose(*(each.add(feats[600:]).model().means for each in (speaker, twin)), atol=1e-4)


@pytest.fixture(scope="module")
def small():
    return kaldi_ev.Recogniser.load(SYSTEM, SYSTEM / "graph")


def test_samples_give_what_their_file_does(small):
    samples, rate = soundfile.read(MEMO)
    assert small.transcribe(samples, rate=rate).words == small.transcribe(MEMO).words
    assert small.transcribe(np.c_[samples, samples].repeat(3, axis=0), rate=3 * rate).text == MEMO_WORDS


def test_a_profile_is_the_same_after_saving_or_pickling(small, tmp_path):
    profile = small.enrol([MEMO], [MEMO_WORDS])
    profile.save(tmp_path / "me")
    transforms = [
        small.system.adapter.voice_of(each).transform
        for each in (profile, pickle.loads(pickle.dumps(profile)), tmp_path / "me")
    ]
    np.testing.assert_allclose(transforms[1:], [transforms[0]] * 2, atol=2e-3)
    assert small.enrol(MEMO, MEMO_WORDS, profile=profile).frames == profile.frames


def test_a_profile_and_a_space_never_replace_each_other(small, tmp_path):
    small.enrol(MEMO).save(tmp_path / "profile")
    small.system.adapter.save(tmp_path / "space")
    for save, name in ((small.enrol(MEMO).save, "space"), (small.system.adapter.save, "profile")):
        with pytest.raises(kaldi_ev.KaldiEvError, match="another kind of file"):
            save(tmp_path / name)


def test_a_methods_options_and_a_first_pass_reach_the_estimate(small):
    adapter, feats = small.system.adapter, small.system.features(MEMO)
    assert not adapter.adapt(feats, method="mllr").offsets().any()
    assert adapter.adapt([feats, feats], method="mllr", mllr_threshold=300).offsets().any()
    pdfs = kaldi_ev.Voice(adapter.gmm).log_likelihoods(feats).argmax(axis=1)
    guessed, known = (adapter.adapt(feats, pdfs, first_pass=each).weights for each in (True, False))
    assert not np.allclose(guessed, known, atol=0.01)


def test_a_voice_is_exported_as_its_profile_is(small, tmp_path):
    profile = small.enrol(MEMO, MEMO_WORDS)
    small.system.export(profile, tmp_path / "a")
    small.system.export(small.system.adapter.voice_of(profile), tmp_path / "b")
    for name in ("final.mdl", "final.mat"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda it: it.transcribe(MEMO.parent), "transcribe_all"),
        (lambda it: it.transcribe("gone.wav"), "gone.wav: cannot read"),
        (lambda it: it.transcribe(np.zeros(16000)), "needs"),
        (lambda it: it.transcribe(np.zeros(16000), rate=16000), "silent"),
        (lambda it: it.transcribe(np.arange(16000), rate=16000), "from -1 to 1"),
        (lambda it: it.transcribe(np.ones(16000), rate="fast"), "rate"),
        (lambda it: it.transcribe(MEMO, profile=3), "Profile"),
        (lambda it: list(it.transcribe_all([MEMO, 3])), "not a path"),
        (lambda it: it.enrol([MEMO], ["one", "two"]), "2 transcripts"),
        (lambda it: it.enrol(MEMO, "hello there"), "none of the recordings"),
        (lambda _: kaldi_ev.Recogniser(SYSTEM, SYSTEM / "graph"), "call Recogniser.load"),
        (lambda _: kaldi_ev.Profile("me.profile"), "call Profile.load"),
        (lambda it: it.enrol([]), "none of the recordings"),
        (lambda it: it.decode([np.zeros((9, 40))], voice="mine"), "Voice"),
        (lambda it: it.decode([], voice=kaldi_ev.Voice(it.system.adapter.gmm, transform=np.eye(3))), "transform"),
        (lambda it: it.transcribe(np.ones((2, 16000)), rate=16000), "shape"),
        (lambda it: it.transcribe(np.ones(16000), rate=np.inf), "rate"),
        (lambda it: it.system.adapter.adapt([np.zeros((9, 40))], np.array(3)), "pdf-ids for 0"),
        (lambda it: it.system.export(None, "out"), "Profile"),
        (lambda it: it.system.adapter.adapt(np.zeros((9, 40)), taw=3), "--taw"),
        (lambda it: it.system.adapter.adapt(np.zeros((9, 40)), tau=-3), "tau"),
        (lambda it: it.system.adapter.adapt([np.zeros((9, 40))] * 2, [np.zeros(9)]), "2 utterances"),
    ],
)
def test_bad_arguments_for_audio_and_profiles_say_what_is_wrong(small, call, cause):
    with pytest.raises(kaldi_ev.KaldiEvError, match=cause):
        call(small)

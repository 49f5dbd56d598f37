"""Our features are Kaldi's, and final.ev records their options."""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
from helpers import MEMO, ROOT, SYSTEM, matrices, shell, subset

from kaldi_ev import KaldiEvError, System
from kaldi_ev.audio.extractor import Extractor
from kaldi_ev.audio.pauses import pieces
from kaldi_ev.files.text import encode_configs
from kaldi_ev.pipeline.front_end import configs_of_training

SAMPLES = soundfile.read(MEMO, dtype="int16")[0]
ODD = "frame-shift=12.5 frame-length=30 window-type=hamming snip-edges=false num-mel-bins=30 low-freq=60 high-freq=-400"
PITCH = "compute-kaldi-pitch-feats --min-f0=60 scp:wav.scp ark:- | process-kaldi-pitch-feats"


def options(text):
    return dict(word.split("=") for word in f"dither=0 {text}".split())


def assert_as_kaldi(extractor):
    """The sample's s is so loud that in its weakest bands, single precision's rounding alone passes 1e-3."""
    gaps = np.abs(extractor(SAMPLES.astype("f4")) - matrices("out")["u"])
    assert np.quantile(gaps, 0.98) < 1e-3
    assert gaps.max() < 5e-3


@pytest.fixture
def wav_scp(kaldi_programs, empty):
    soundfile.write("memo.wav", SAMPLES, 16000)
    Path("wav.scp").write_text("u memo.wav\n")


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("mfcc", ""),
        ("mfcc", "use-energy=false"),
        ("mfcc", f"{ODD} num-ceps=20 cepstral-lifter=0 preemphasis-coefficient=0.9"),
        ("fbank", ""),
        ("fbank", f"{ODD} use-energy=true"),
    ],
)
def test_the_features_are_kaldis(wav_scp, kind, text):
    configs = {f"{kind}.conf": options(text)}
    Path("config").write_bytes(encode_configs(configs)[f"{kind}.conf"])
    shell(f"compute-{kind}-feats --config=config scp:wav.scp ark:out")
    assert_as_kaldi(Extractor(configs, ""))


def test_the_features_with_pitch_are_kaldis(wav_scp):
    shell(f"""compute-mfcc-feats --dither=0 scp:wav.scp ark:mfcc
        {PITCH} --delta-pitch-noise-stddev=0 --add-raw-log-pitch=true ark:- ark:pitch
        paste-feats --length-tolerance=2 ark:mfcc ark:pitch ark:out""")
    process = {"delta-pitch-noise-stddev": "0", "add-raw-log-pitch": "true"}
    extractor = Extractor({"mfcc.conf": options(""), "pitch.conf": {"min-f0": "60"}, "pitch_process.conf": process}, "")
    assert_as_kaldi(extractor)


def test_digital_silence_is_dithered_as_by_kaldi_and_always_alike(wav_scp):
    soundfile.write("memo.wav", np.zeros(32000, "i2"), 16000)
    shell("compute-fbank-feats scp:wav.scp ark:out")
    first, second = (Extractor({"fbank.conf": {}}, "")(np.zeros(32000, "f4")) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first.mean(axis=0), matrices("out")["u"].mean(axis=0), atol=0.4)


@pytest.mark.parametrize(
    "text",
    [
        "subtract-mean=true",
        "num-ceps=many",
        "num-ceps=40",
        "frame-shift=0",
        "frame-length=0.05",
        "low-freq=9000",
        "window-type=round",
        "sample-frequency=nan",
        "num-mel-bins=9999",
        "mel-opts=1",
    ],
)
def test_options_that_cannot_be_followed_are_refused(text):
    with pytest.raises(KaldiEvError, match=r"^my\.conf: "):
        Extractor({"mfcc.conf": options(text)}, "my.conf")


def test_44_khz_serves_a_model_with_pitch(empty):
    zipfile.ZipFile(ROOT / "tests/data/mfa/pitch.zip").extractall()
    soundfile.write("fast.wav", soxr.resample(SAMPLES / 32768, 16000, 44100), 44100, "FLOAT")
    system = System.load("pitch")
    plain, fast = system.features(MEMO), system.features("fast.wav")
    assert np.median(np.abs(fast - plain)) < 0.05 * plain.std()


def test_a_recording_is_cut_in_its_pauses_and_nothing_is_lost():
    sound = np.random.default_rng(0).normal(0, 1000, 100_000).astype("f4")
    for pause in (5, 25, 41, 68, 80):
        sound[1000 * pause : 1000 * pause + 400] *= pause / 1000
    cut = list(pieces(np.array_split(sound, 7), 1000, 10))
    assert [round(start / 1000, 1) for start, _ in cut] == pytest.approx([0, 25.2, 41.2, 68.2, 80.2], abs=0.11)
    np.testing.assert_array_equal(np.concatenate([samples for _, samples in cut]), sound)


@pytest.mark.parametrize(
    ("files", "width", "recorded"),
    [
        ({"conf/mfcc.conf": "--low-freq=1"}, 13, {"mfcc.conf": {"low-freq": "1"}}),
        ({"conf/mfcc.conf": "--low-freq=1", "data/train/conf/mfcc.conf": ""}, 13, {"mfcc.conf": {}}),
        ({"conf/mfcc.conf": "", "conf/fbank.conf": ""}, 23, {"fbank.conf": {}}),
        ({"conf/mfcc.conf": "", "conf/pitch.conf": ""}, 13, {"mfcc.conf": {}}),
        ({"conf/mfcc.conf": "", "conf/pitch.conf": ""}, 16, {"mfcc.conf": {}, "pitch.conf": {}}),
        ({"conf/mfcc.conf": "", "data/train/conf/plp.conf": ""}, 13, {}),
        ({"conf/mfcc.conf": ""}, 40, {}),
    ],
)
def test_training_takes_the_options_that_made_its_features(empty, files, width, recorded):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert configs_of_training({}, Path("model"), Path("data/train"), width) == recorded


def test_a_recipes_options_are_recorded_and_other_ones_are_warned_of(cli, an4, tmp_path):
    assert "mfcc.conf --sample-frequency=16000 --use-energy=false\n" in cli.ok("info", "exp/tri3_ev").out
    data = subset("data/test", tmp_path / "data", lambda _, speaker: speaker == "fcaw")
    (data / "conf").mkdir()
    for text, is_other in (("--use-energy=False\n--dither=0", False), ("--use-energy=true", True)):
        (data / "conf/mfcc.conf").write_text(text)
        said = cli.ok("decode", "--method=si", "exp/tri3_ev", "exp/tri3/graph", data, tmp_path).err
        assert ("other options than the features of training" in said) is is_other


def test_a_system_with_no_record_asks_for_the_config(cli, empty):
    shutil.copytree(SYSTEM, "model", ignore=shutil.ignore_patterns("final.ev"))
    arguments = "model", "model/graph", MEMO
    cli.fails("transcribe", *arguments, saying="--mfcc-config")
    Path("wide.conf").write_text("--num-ceps=20")
    cli.fails("transcribe", "--mfcc-config=wide.conf", *arguments, saying=["20 dimensions", "takes 13"])
    assert "NINE SEVEN THREE" in cli.ok("transcribe", f"--mfcc-config={ROOT}/egs/an4/s5/conf/mfcc.conf", *arguments).out

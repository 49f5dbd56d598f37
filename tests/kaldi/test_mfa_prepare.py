"""prepare_mfa.sh with Kaldi's own scripts: the lexicon that comes out, and what becomes of bad audio."""

import json
import math
import os
import re
import shutil
import wave
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import ROOT, names, shell

from kaldi_ev.cli.main import run
from kaldi_ev.files.text import read_keyed, read_lists

MODELS = ROOT / "tests/data/mfa"
PREPARE = f"steps_ev/prepare_mfa.sh {MODELS}/sat.zip words data out"
SILENCES = {
    "silence_probability": 0.3,
    "initial_silence_probability": 0.8,
    "final_silence_correction": 2.5,
    "final_non_silence_correction": 0.15,
}
WEIGHTED = """\
four\t0.9\t0.2\t1.7\t0.6\tF AO R
two\t0.5\t0.4\tT UW
none\tN AH N
sure\t1.0\t1.0\t0.0\t0.0\tS ER
"""


def make_recipe(folder, kaldi_root, patch):
    patch.chdir(folder)
    for name in ("steps", "utils"):
        Path(name).symlink_to(kaldi_root / "egs/wsj/s5" / name)
    shutil.copy(ROOT / "egs/an4/s5/path.sh", folder)
    assert run(["install-steps"]) == 0
    Path("data").mkdir()
    Path("words").write_text("yes Y EH S\n")


def write_table(name, table):
    Path("data", name).write_text("".join(f"{key} {value}\n" for key, value in sorted(table.items())), "utf-8")


def write_wav(path, rate=16000, width=2):
    with wave.open(path, "wb") as audio:
        audio.setparams((1, width, rate, 0, "NONE", ""))
        audio.writeframes(np.random.default_rng(0).bytes(rate * width // 2))


def write_data(recordings, segments=None):
    """A data directory in which each utterance is its own speaker, and says yes."""
    utterances = segments or recordings
    write_table("wav.scp", recordings)
    write_table("utt2spk", {key: key for key in utterances})
    write_table("text", dict.fromkeys(utterances, "yes"))
    if segments:
        write_table("segments", segments)


@pytest.fixture
def folder(kaldi_root, tmp_path, monkeypatch):
    make_recipe(tmp_path, kaldi_root, monkeypatch)
    write_wav("good.wav")
    soundfile.write("float.wav", np.random.default_rng(0).uniform(-1, 1, 8000), 16000, "FLOAT")


@pytest.fixture(scope="module")
def weighted_lang(kaldi_root, tmp_path_factory):
    folder = tmp_path_factory.mktemp("weighted")
    with pytest.MonkeyPatch.context() as patch:
        make_recipe(folder, kaldi_root, patch)
        with zipfile.ZipFile(MODELS / "sat.zip") as archive:
            archive.extractall()
        meta = json.loads(Path("sat/meta.json").read_text()) | SILENCES | {"dictionaries": {"oov_word": "<$oov>"}}
        Path("sat/meta.json").write_text(json.dumps(meta))
        Path("words").write_text(WEIGHTED)
        write_table("utt2spk", {"a": "a"})
        write_table("text", {"a": "Four-two"})
        shell("steps_ev/prepare_mfa.sh sat words data out")
    return folder / "out/lang"


def weight_in(lang, words, phones):
    """The product of the probabilities on the path of L.fst that turns `phones` into `words`."""
    for name, line in (("words", words), ("phones", phones)):
        arcs = [f"{place} {place + 1} {symbol}\n" for place, symbol in enumerate(line.split())]
        text = "".join(arcs) + f"{len(arcs)}\n"
        shell(f"fstcompile --acceptor --isymbols={lang}/{name}.txt >{name}.fst", input=text)
    paths = f"fstcompose {lang}/L.fst words.fst | fstcompose phones.fst - | fstshortestdistance --reverse"
    return math.exp(-float(shell(paths).stdout.split()[1]))


@pytest.mark.parametrize(
    ("words", "phones", "factors"),
    [
        ("four", "sil F AO R sil", [0.8, 1.7, 0.9, 0.2, 2.5]),
        ("four", "F AO R", [0.2, 0.6, 0.9, 0.8, 0.15]),
        ("two four", "T UW sil F AO R", [0.2, 0.5, 0.4, 1.7, 0.9, 0.8, 0.15]),
        ("none", "N AH N sil", [0.2, 0.3, 2.5]),
        ("sure", "sil S ER sil", [0.8, 2.5]),
        ("Four-two", "sil F AO R T UW sil", [0.8, 1.7, 0.9, 0.5, 0.4, 2.5]),
    ],
)
def test_the_lexicon_has_the_silence_probabilities(weighted_lang, monkeypatch, words, phones, factors):
    monkeypatch.chdir(weighted_lang.parents[1])
    assert weight_in(weighted_lang, words, phones) == pytest.approx(math.prod(factors), rel=1e-3)


def test_the_lang_directory_has_the_models_unknown_word(weighted_lang):
    assert (weighted_lang / "oov.txt").read_text() == "<$oov>\n"


def test_kaldi_takes_the_entries_of_200_lines(folder):
    shutil.copy(MODELS / "words/text", "data")
    Path("words").write_bytes((MODELS / "words/dictionary.txt").read_bytes() + b"1 W AH N\n")
    write_table("utt2spk", {key: key for key in read_keyed("data/text")})
    shell(PREPARE)
    assert {"#1", "$5,", "«Ёлка»"} <= set(read_keyed("out/lang/words.txt"))


@pytest.mark.parametrize("own_text", [False, True])
def test_speech_is_aligned_with_the_words_as_typed(folder, own_text):
    corpus = os.environ.get("KALDI_EV_AN4") or pytest.skip("needs AN4's audio: set KALDI_EV_AN4")
    shutil.copy(f"{corpus}/etc/an4.dic", "words")
    wav = f"{corpus}/wav/an4test_clstk/fcaw/an406-fcaw-b.wav"
    write_data({"a": wav, "b": "good.wav"})
    write_table("text", {"a": "“Rubout” — G-M-E,F (three) Nine!", "b": "..."})
    shell(PREPARE)
    if own_text:
        shutil.copy("data/text", "out/data")
    shell(f"steps_ev/align_ev.sh --nj 1 --retry-beam 400 out/data out/lang {MODELS}/sat.zip ali")
    shell("steps/get_train_ctm.sh out/data out/lang ali")
    words = [line.split()[4] for line in Path("ali/ctm").read_text("utf-8").splitlines() if line.startswith("a ")]
    assert " ".join(words[1:-2]) == ("— G-M-E,F" if own_text else "g m e f")
    assert words[-2:] == ["(three)", "Nine!"]
    shell("gunzip -c ali/ali.1.gz | ali-to-phones ali/final.mdl ark:- ark,t:numbers")
    shell("utils/int2sym.pl -f 2- ali/phones.txt numbers >phones")
    spoken = {key: " ".join(phone for phone in said if phone != "sil") for key, said in read_lists("phones").items()}
    assert spoken == {"a": "R AH B AW T JH IY EH M IY EH F spn N AY N", "b": ""}


def test_audio_that_kaldi_cannot_read_gives_features(folder):
    write_wav("deep.wav", width=3)
    write_wav("fast.wav", rate=44100)
    write_data({"a": "float.wav", "b": "deep.wav", "c": "fast.wav"})
    shell(PREPARE.replace("sat.zip", "pitch.zip"))
    assert read_keyed("out/data/utt2num_frames").keys() == {"a", "b", "c"}
    shell("utils/validate_data_dir.sh out/data")


def test_unreadable_audio_gives_the_cause_and_keeps_the_logs(folder):
    write_data({"a": "words", "b": "good.wav", "c": "gone.wav", "d": "no-such-program x |"})
    done = shell(PREPARE, check=False)
    assert done.returncode
    assert "no features for a: words: it is not audio" in done.stderr
    assert re.search(r"no features for c: .*gone.wav: No such file", done.stderr)
    assert re.search(r"no features for d: .*no-such-program x' exited with status 127", done.stderr)
    assert "3 of 4 utterances were dropped; see out/dropped.txt" in done.stderr
    assert names("out") == {".kaldi-ev", ".unfinished", "log", "dropped.txt", "unknown_words.txt"}


def test_the_few_that_are_dropped_are_named(folder):
    segments = {f"good{number}": "good 0 0.4" for number in range(60)}
    segments |= {"text": "text 0 0.4", "late": "good 7 8", "short": "good 0 0.001"}
    write_data({"text": "words", "good": "good.wav"}, segments)
    write_table("text", {key: "yes" for key in segments if key != "good0"})
    said = shell(PREPARE.replace(" ", " --nj 2 ", 1)).stderr
    causes = read_keyed("out/dropped.txt")
    assert set(causes) == {"text", "late", "short"}
    assert "not audio" in causes["text"]
    assert "after its recording's end" in causes["late"]
    assert "under one frame" in causes["short"]
    assert "3 of 63 utterances were dropped" in said
    assert set(read_keyed("out/data/utt2spk")) == set(segments) - set(causes)
    assert set(read_keyed("out/data/text")) == set(segments) - set(causes) - {"good0"}


def test_a_folder_of_recordings_is_taken(folder):
    for name in ("my corpus/anna b/one two", "my corpus/bo/one"):
        Path(name).parent.mkdir(parents=True)
        shutil.copy("good.wav", f"{name}.wav")
        Path(f"{name}.lab").write_text("Yes!\r\n", "utf-16")
    shell(PREPARE.replace(" data ", " 'my corpus' "))
    assert read_keyed("out/data/utt2spk") == {"anna_b-one_two": "anna_b", "bo-one": "bo"}
    assert read_keyed("out/data/text") == {"anna_b-one_two": "Yes!", "bo-one": "Yes!"}
    assert read_keyed("out/data/cmvn.scp").keys() == {"anna_b", "bo"}


def test_a_rerun_after_a_failure_works_and_destroys_nothing(folder):
    write_data({"a": "words"})
    shell(PREPARE, check=False)
    Path("out/notes").write_text("mine")
    Path("out/unknown_words.txt").write_text("edited")
    Path("out/lang").mkdir()
    Path("out/lang/own").write_text("mine too")
    write_data({"a": "good.wav"})
    shell(PREPARE)
    assert names("out") - {".kaldi-ev"} == {
        ".backup",
        "conf",
        "data",
        "dict",
        "lang",
        "log",
        "notes",
        "unknown_words.txt",
    }
    [backup] = Path("out/.backup").iterdir()
    assert (backup / "unknown_words.txt").read_text() == "edited"
    assert (backup / "lang/own").read_text() == "mine too"
    assert "not empty" in shell(PREPARE, check=False).stderr


def test_data_that_lies_where_the_results_go_is_left_alone(folder):
    write_data({"a": "good.wav"})
    Path("out").mkdir()
    Path("out/.unfinished").touch()
    shutil.move("data", "out")
    assert "is where this script writes" in shell(PREPARE.replace(" data ", " out/data "), check=False).stderr
    assert Path("out/data/text").exists()


def test_a_failure_with_nothing_to_show_leaves_nothing(folder):
    write_data({"a": "good.wav"})
    Path("words").write_text("yes j e s\n")
    assert "not this model's dictionary" in shell(PREPARE, check=False).stderr
    assert not Path("out").exists()

"""Every command and example of the manual runs. docs/architecture.md says which variables the longer ones need."""

import os
import re
import shutil
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from helpers import MEMO_WORDS, ROOT, errors_in, shell, subset
from praatio import textgrid

import kaldi_ev
from kaldi_ev.evaluate.scoring import Score
from kaldi_ev.files.text import read_lists
from kaldi_ev.usage.help import EXAMPLES

PATHS = {path.stem: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
PATHS["papers"] = ROOT / "egs/papers/README.md"
PAGES = {name: path.read_text() for name, path in PATHS.items()}
FILES = [*PATHS.values(), ROOT / "egs/experiments/README.md", ROOT / "egs/an4/README.md"]
PRINTED = re.compile(r"exp/(\S+)/wer_\d+:(%WER.*)")


def blocks(page, kind="sh"):
    code = "\0".join(re.findall(rf"```{kind}\n(.*?)```", PAGES[page], re.DOTALL))
    for place, variable in (("/path/to/kaldi\\b", "KALDI_ROOT"), ("/path/to/an4", "KALDI_EV_AN4")):
        code = re.sub(place, os.environ.get(variable, "/unset"), code)
    code = code.replace("/path/to/kaldi_ev", str(ROOT))
    return code.split("\0") if code else []


TRY, INSTALL, ENROL, REPLACE, RECIPE = blocks("README")
LEARN, DECODE, WORDS, ALONE, WITHOUT_DATA, EMBEDDED, COMPARE = blocks("decoding")
FROM_AUDIO, *TUTORIAL = blocks("tutorial")
MEASURING = [line for page in ("results", "speed", "papers") for code in blocks(page) for line in code.splitlines()]


def run(*codes, **options):
    return shell("set -e\n" + "\n".join(codes), **options).stdout


def needs(variable):
    return os.environ.get(variable) or pytest.skip(f"needs {variable}: see docs/architecture.md")


def test_no_example_is_left_out():
    kinds = {(page, kind) for page, text in PAGES.items() for kind in re.findall(r"^```(\w+)", text, re.MULTILINE)}
    with_shell = "README install tutorial recipes decoding speakers chain aligner results speed papers"
    with_shell += " transcribing enrolment"
    assert kinds == {("python", "python"), ("README", "python"), *((page, "sh") for page in with_shell.split())}


def test_every_option_and_file_that_the_manual_names_exists(cli):
    helps = "".join(cli.ok(name, "--help").out for name in (*EXAMPLES, "transcribe"))
    scripts = ("train_ev", "decode_ev", "align_ev", "train_sat_ev", "make_nnet_input")
    helps += run(*(f"kaldi-ev step {name}.sh --help" for name in scripts))
    helps += " ".join(
        f"--{name}" for name in re.findall(r'"([a-z-]+)"', (ROOT / "kaldi_ev/kaldi/features.py").read_text())
    )
    known = set(re.findall(r"--[a-z0-9-]+", helps))
    chain_scripts = "".join(path.read_text() for path in (ROOT / "egs/speechocean762/s5/local/chain").iterdir())
    of_kaldi = {"--stop-stage", "--online-cmvn", "--frame-shift", *re.findall(r"--[a-z0-9-]+", chain_scripts)}
    only_on = dict.fromkeys(("chain", "install", "aligner"), of_kaldi)
    only_on |= {"decoding": {"--use-energy"}, "results": {"--stop-stage"}, "scripts": {"--name"}}
    for page, text in PAGES.items():
        spans = " ".join(re.findall(r"`([^`]+)`", re.sub(r"```.*?```", "", text, flags=re.DOTALL)))
        assert set(re.findall(r"--[a-z][a-z0-9-]+", spans)) <= known | only_on.get(page, set()), page
        for name in re.findall(r"\b(?:tools|tests|egs|kaldi_ev)/[\w./]+", spans):
            assert (ROOT / name).exists() or name == "egs/wsj/s5", page  # which is Kaldi's


@pytest.mark.parametrize("page", FILES, ids=lambda path: str(path.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        text = (page.parent / target if target else page).read_text(errors="replace")
        titles = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles], target


@pytest.mark.parametrize("page", FILES, ids=lambda path: str(path.relative_to(ROOT)))
def test_no_table_has_an_empty_heading_or_cell(page):
    assert [line for line in page.read_text().splitlines() if re.match(r"(\|.*)?\| *\|", line)] == []


def test_python_from_arrays(empty, capsys):
    exec("".join(blocks("python", "python")[-2:]), names := {})
    right = np.arange(len(names["pdfs"])), names["pdfs"]
    before = kaldi_ev.Voice(names["gmm"]).log_likelihoods(names["feats"])
    assert names["likes"][right].mean() > before[right].mean() + 0.1
    assert "the model needs (frames, 5)" in capsys.readouterr().out


@pytest.fixture
def top(empty):
    """Inside a folder that stands for the top of a clone."""
    Path("egs").symlink_to(ROOT / "egs")


def test_python_on_recordings(top, capsys):
    three_lines, *others = blocks("python", "python")[:4]
    assert len(three_lines.replace("\n\n", "\n").splitlines()) == 3
    exec("".join([three_lines, *others]), names := {})
    assert capsys.readouterr().out.splitlines().count(MEMO_WORDS) == 3
    assert isinstance(names["result"], kaldi_ev.Transcript)
    assert isinstance(names["result"].words[0], kaldi_ev.Word)
    assert names["longer"].frames > names["profile"].frames + 200
    assert names["files"] == {name: Path(f"profiles/{name}.profile") for name in ("voice1", "voice2")}
    assert {"samples-memo", "speakers-voice1-high"} < names["speaker_of"].keys()
    assert Path("voice1_model/conf/online_decoding.conf").exists()


def test_every_public_name_and_method_is_in_an_example():
    code, page = "".join(blocks("python", "python")), PAGES["python"]
    assert [name for name in kaldi_ev.__all__ if name not in code] == ["Transcript", "Word"]  # which it is given
    for kind in map(vars(kaldi_ev.api).get, ("Recogniser", "System", "Profile", "Adapter", "IncrementalSpeaker")):
        for name in (name for name in vars(kind) if name[0] != "_"):
            assert f".{name}" in code
            assert f".{name}" in page.split("## Reference")[1]


def test_the_commands_on_the_small_system(top):
    first_steps = blocks("enrolment")[:2]
    transcribe = TRY.splitlines()[2].removeprefix(".venv/bin/")
    shown = run(transcribe, ENROL, "rm -r profiles", *first_steps, *blocks("transcribing"))
    assert shown.splitlines().count(f"memo {MEMO_WORDS}") == 4
    assert len(list(Path("grids").glob("*.TextGrid"))) == 5
    assert run("python -", input=blocks("README", "python")[0]).count(MEMO_WORDS) == 2


def test_enrolling_in_a_recipe(recipe):
    subset("data/test", "data/enrol", lambda utt, _: utt.endswith(("cen1", "cen2")))
    subset("data/test", "data/fcaw", lambda _, speaker: speaker == "fcaw")
    wavs = [f"{key} {wav}\n" for key, who, wav, _ in an4_recordings() if who == "fcaw"]
    Path("data/fcaw/wav.scp").write_text("".join(wavs))
    run(*blocks("enrolment")[2:])
    folders = {"tri3_ev/decode_enrolled": 42, "tri3_fcaw/decode": 5, "tri3_fcaw/decode_online": 5}
    for folder, most in folders.items():
        assert errors_in(run(f"grep WER exp/{folder}/wer_* | utils/best_wer.sh")) < most


def test_python_on_a_kaldi_directory(an4, capsys, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    exec("".join(blocks("python", "python")[4:9]).replace("tri3_ev", "python_ev"), names := {})
    *said, fits = capsys.readouterr().out.splitlines()[10:]
    unadapted, adapted = map(float, fits.split()[1::2])
    assert adapted > unadapted + 1
    text = read_lists("data/test/text")
    for hypotheses in ([line.split() for line in said], *names["hypotheses"]):
        assert sum(ours == words for ours, words in zip(hypotheses, list(text.values())[-13:], strict=True)) >= 8
    assert Score.of(text, names["by_key"]).errors.sum() < 50
    assert (names["voice"].weights != names["speaker"].voice.weights).any()
    np.testing.assert_array_equal(names["same_voice"].transform, names["voice"].transform)
    voice = names["adapter"].adapt(names["speech"])
    same_likes = kaldi_ev.Voice(voice.model()).log_likelihoods(names["transformed"][0])
    np.testing.assert_allclose(same_likes, names["likes"][0], atol=0.1)


def test_decoding_without_kaldi(an4):
    shown = run(EMBEDDED, COMPARE)
    errors = dict(re.findall(r"^(\w+) +\S+ +\S+ +(\d+)/773", shown, re.MULTILINE))
    assert errors_in(shown) == int(errors["auto"]) < int(errors["fmllr"]) < int(errors["si"])


def test_the_tutorial_from_its_second_step(recipe):
    shown = run(*TUTORIAL)
    errors = [errors_in(line) for line in shown.splitlines() if "%WER" in line]
    assert len(errors) == 3 and max(errors) < 42 and "reference-speakers 74" in shown  # 57 unadapted


@pytest.fixture
def untouched(recipe, tmp_path, monkeypatch):
    """Inside a copy of the AN4 recipe that has nothing of ours."""
    left = shutil.ignore_patterns("*_ev", ".steps_ev", "decode*", "mono*", "tri[124]*", "clips*")
    monkeypatch.chdir(shutil.copytree(recipe, tmp_path / "s5", symlinks=True, ignore=left))


def an4_recordings():
    """Each utterance of AN4's test set: its key, its speaker, its WAV file and its words."""
    for key, words in read_lists("data/test/text").items():
        who, what = key.split("-")
        yield key, who, Path(needs("KALDI_EV_AN4"), f"wav/an4test_clstk/{who}/{what}-{who}-b.wav"), words


def test_a_switched_recipe_decodes_as_the_decoding_page_does(recipe, untouched):
    Path("run.sh").write_text("steps/decode_fmllr.sh --nj 2 exp/tri3/graph data/test exp/tri3_ev/taken\n")
    Path("run.sh").chmod(0o755)
    keep, switch, compare, undo = (re.sub("exp/tri3(?!_ali)", "exp/tri3_ev", code) for code in blocks("recipes"))
    assert errors_in(run(LEARN, DECODE)) < 42  # 57 unadapted
    run(WORDS, ALONE)
    assert Score.of(read_lists("data/test/text"), read_lists("hyp.txt")).errors.sum() < 42
    assert len(read_lists("data/test_alone/cmvn.scp")) == 130 and Path("exp/tri3_ev/decode_alone/wer_14").exists()
    kaldis = run("./run.sh", "grep WER exp/tri3_ev/taken/wer_* | utils/best_wer.sh", keep)
    assert REPLACE in switch and "first pass, with an adapted model" in run(switch, undo)
    assert Path("exp/tri3_ev/taken/wer_14").read_text() == Path("exp/tri3_ev/decode/wer_14").read_text()
    old, new = map(errors_in, run(compare.replace("/decode/", "/taken/")).splitlines())
    assert old == errors_in(kaldis) != new
    assert os.readlink("steps") == os.readlink(recipe / "steps")


def test_decoding_without_the_training_data(untouched):
    run(WITHOUT_DATA)
    assert errors_in(run("grep WER exp/tri3/decode_ev/wer_* | utils/best_wer.sh")) < 42  # 57 unadapted


def test_the_speakers_page(untouched, tmp_path):
    speakers, clips = {}, tmp_path / "clips"
    clips.mkdir()
    for key, who, wav, _ in an4_recordings():
        (clips / f"{key[::-1]}.wav").symlink_to(wav)
        speakers[key[::-1]] = who
    shown = run(LEARN, *(code.replace("/path/to/clips", str(clips)) for code in blocks("speakers")))
    assert re.search("found 1[01] speakers", shown)
    assert Path("data/clips/speakers.png").exists()
    run("utils/validate_data_dir.sh --no-text data/clips")
    assert errors_in(run("grep WER exp/tri3_ev/decode_found/wer_* | utils/best_wer.sh")) < 42
    pairs = Counter((speakers[clip], *found) for clip, found in read_lists("clip2speaker.txt").items())
    assert sum(count for _, count in pairs.most_common(10)) >= 125  # of 130


def test_the_chain_page(recipe):
    making, measuring = blocks("chain")
    run("echo 0.01 >data/train/frame_shift", making, "utils/validate_data_dir.sh --no-wav data/train_ev")
    Path("data/train/frame_shift").unlink()
    assert Path("data/train_ev/frame_shift").exists()
    assert run(". ./path.sh", measuring, "cat data/test_ev/ivectors/ivector_period").split() == ["40", "50", "10"]
    assert max(len(line.split()[1:]) for line in Path("data/train_ev/spk2utt").read_text().splitlines()) == 2


def test_the_aligners_page(kaldi_root, an4, tmp_path):
    said = []
    for key, who, wav, words in an4_recordings():
        (name := tmp_path / "corpus" / key.replace("-", "/")).parent.mkdir(parents=True, exist_ok=True)
        name.with_suffix(".wav").symlink_to(wav)
        name.with_suffix(".lab").write_text(f"{' '.join(words).lower()}.\r\n")
        said += [(f"{who}-{name.name}", word) for word in name.with_suffix(".lab").read_text().split()]
    (tmp_path / "an4.dict").write_text(re.sub(r"\(\d\)", "", Path(needs("KALDI_EV_AN4"), "etc/an4.dic").read_text()))
    code = "".join(blocks("aligner")).replace("/path/to/corpus", f"{tmp_path}/corpus")
    code = code.replace("model.zip", f"{ROOT}/tests/data/mfa/sat.zip").replace("model.dict", f"{tmp_path}/an4.dict")
    run(f"cd {tmp_path}", code)
    paths = sorted((tmp_path / "aligning/textgrids").glob("*.TextGrid"))
    grids = {path.stem: textgrid.openTextgrid(str(path), includeEmptyIntervals=False) for path in paths}
    assert [(name, each.label) for name, grid in grids.items() for each in grid.getTier("words").entries] == said
    assert "EH" in {each.label for grid in grids.values() for each in grid.getTier("phones").entries}


def test_a_fresh_clone_gives_the_readmes_figures(kaldi_root, tmp_path):
    """Training is chaotic, and the stored figures are without simulated speakers, so they need only be near."""
    needs("KALDI_EV_AN4")
    run(f"git clone --quiet {ROOT} {tmp_path}/clone", f"{sys.executable} -m venv {tmp_path}/venv")
    enter = f"unset PYTHONPATH KALDI_EV_VENV; . {tmp_path}/venv/bin/activate; cd {tmp_path}/clone"
    shown = run(enter, TRY.replace("tools/test.sh", ":"), INSTALL, ENROL)  # test.sh is running
    assert shown.count("%WER") == shown.count(MEMO_WORDS) == 2
    assert "inner-loops" in run(enter, blocks("install")[0])
    assert run(enter, FROM_AUDIO, *TUTORIAL).count("%WER") == 3
    first, second = RECIPE.split(REPLACE)
    printed = run(enter, first), run(f"{enter}/egs/an4/s5", REPLACE, second)
    before, after = (ROOT / "egs/an4/s5/RESULTS").read_text().split("\n\n")
    gaps = {}
    for side, shown, stated in (("before", printed[0], before), ("after", printed[1], after)):
        found = dict(PRINTED.findall(shown))
        gaps |= {f"{side} {n}": abs(errors_in(found[n]) - errors_in(line)) for n, line in PRINTED.findall(stated)}
    assert len(gaps) == 8
    assert max(gaps.values()) <= 10, gaps


@pytest.mark.parametrize("command", MEASURING)
def test_a_measuring_command_gives_the_stored_hypotheses_again(kaldi_root, tmp_path, command):
    stored = ROOT / "egs/experiments/results"
    results = shutil.copytree(stored, tmp_path / "results")
    command = command.replace(" work/", f" {tmp_path}/")
    shown = run(f"cd {needs('KALDI_EV_RECIPES')}; export KALDI_EV_RESULTS={results}", command)
    assert shown or "report.py" in command
    for path in results.glob("*/*.txt"):
        assert path.read_text().splitlines()[1:] == (stored / path.relative_to(results)).read_text().splitlines()[1:]

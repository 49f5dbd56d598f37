"""Every command and example of the manual runs. docs/architecture.md says which variables the longer ones need."""

import os
import re
import shutil
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, errors_in, shell

import kaldi_ev
from kaldi_ev.evaluate.scoring import Score
from kaldi_ev.files.text import read_lists
from kaldi_ev.usage.help import EXAMPLES

PATHS = {path.stem: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
PATHS["papers"] = ROOT / "egs/papers/README.md"
PAGES = {name: path.read_text() for name, path in PATHS.items()}
FILES = [*PATHS.values(), ROOT / "egs/experiments/README.md"]
PRINTED = re.compile(r"exp/(\S+)/wer_\d+:(%WER.*)")


def blocks(page, kind="sh"):
    code = "\0".join(re.findall(rf"```{kind}\n(.*?)```", PAGES[page], re.DOTALL))
    for place, variable in (("/path/to/kaldi\\b", "KALDI_ROOT"), ("/path/to/an4", "KALDI_EV_AN4")):
        code = re.sub(place, os.environ.get(variable, "/unset"), code)
    code = code.replace("/path/to/kaldi_ev", str(ROOT))
    return code.split("\0") if code else []


INSTALL, REPLACE, RECIPE = blocks("README")
LEARN, DECODE, WORDS, ALONE, WITHOUT_DATA, EMBEDDED, COMPARE = blocks("decoding")
FROM_AUDIO, *TUTORIAL = blocks("tutorial")
MEASURING = [line for page in ("results", "speed", "papers") for code in blocks(page) for line in code.splitlines()]


def run(*codes, **options):
    return shell("set -e\n" + "\n".join(codes), **options).stdout


def needs(variable):
    return os.environ.get(variable) or pytest.skip(f"needs {variable}: see docs/architecture.md")


def test_no_example_is_left_out():
    kinds = {(page, kind) for page, text in PAGES.items() for kind in re.findall(r"^```(\w+)", text, re.MULTILINE)}
    with_shell = "README install tutorial recipes decoding speakers chain aligner python results speed papers"
    assert kinds == {("python", "python"), *((page, "sh") for page in with_shell.split())}


def test_every_option_and_file_that_the_manual_names_exists(cli):
    helps = "".join(cli.ok(name, "--help").out for name in EXAMPLES)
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


def test_python_from_arrays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks("python", "python")[-1], names := {})
    right = np.arange(len(names["pdfs"])), names["pdfs"]
    before = kaldi_ev.Voice(names["gmm"]).log_likelihoods(names["feats"])
    assert names["likes"][right].mean() > before[right].mean() + 0.1


def test_python_on_a_kaldi_directory(an4):
    run(blocks("python")[0].replace("tri3_ev", "python_ev"))
    loading, recognising, comparing, incremental, _ = blocks("python", "python")
    same_likes = "assert np.allclose(Voice(voice.model()).log_likelihoods(transformed[0]), likes[0], atol=0.1)\n"
    has_moved = "assert (voice.weights != speaker.voice.weights).any()"
    code = loading.replace("tri3_ev", "python_ev") + comparing + same_likes + incremental + has_moved
    *weights, fits = run("python -", input=code).splitlines()
    unadapted, adapted = map(float, fits.split()[1::2])
    assert len(weights) == 10 and adapted > unadapted + 1
    said = run("python -", input=(loading + recognising).replace("tri3_ev", "python_ev")).splitlines()[10:]
    texts = [line.split(maxsplit=1)[1] for line in Path("data/test/text").read_text().splitlines()[-13:]]
    assert sum(ours == text for ours, text in zip(said, texts, strict=True)) >= 9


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
    text, speakers = {}, {}
    for key, who, wav, words in an4_recordings():
        (tmp_path / f"{key[::-1]}.wav").symlink_to(wav)
        text[key[::-1]], speakers[key[::-1]] = words, who
    shutil.copytree(ROOT / "egs/an4/s5/conf", "conf", dirs_exist_ok=True)
    shown = run(LEARN, *(code.replace("/path/to/clips", str(tmp_path)) for code in blocks("speakers")))
    assert re.search("found 1[01] speakers", shown) and Path("data/clips_found/speakers.png").exists()
    assert Score.of(text, read_lists("clips.txt")).errors.sum() < 42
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
    words, phones = ((tmp_path / "aligning/exp/mfa_ali" / name).read_text() for name in ("ctm", "phones.ctm"))
    assert [tuple(line.split()[::4]) for line in words.splitlines()] == said
    assert {"sil", "EH"} <= {line.split()[4] for line in phones.splitlines()}


def test_a_fresh_clone_gives_the_readmes_figures(kaldi_root, tmp_path):
    """Training is chaotic, and the stored figures are without simulated speakers, so they need only be near."""
    needs("KALDI_EV_AN4")
    run(f"git clone --quiet {ROOT} {tmp_path}/clone", f"{sys.executable} -m venv {tmp_path}/venv")
    enter = f"unset PYTHONPATH KALDI_EV_VENV; . {tmp_path}/venv/bin/activate; cd {tmp_path}/clone"
    assert run(enter, INSTALL.replace("tools/test.sh", ":")).count("%WER") == 2  # test.sh is running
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

"""Every command and example of the manual runs. docs/architecture.md says which variables the longer ones need."""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, errors_in, shell

import kaldi_ev
from kaldi_ev.cli.help import EXAMPLES
from kaldi_ev.evaluate.scoring import Score
from kaldi_ev.files.text import read_lists

PAGES = {path.stem: path.read_text() for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}
FILES = [ROOT / "README.md", ROOT / "egs/experiments/README.md", *sorted((ROOT / "docs").glob("*.md"))]
PRINTED = re.compile(r"exp/(\S+)/wer_\d+:(%WER.*)")


def blocks(page, kind="sh"):
    code = "\0".join(re.findall(rf"```{kind}\n(.*?)```", PAGES[page], re.DOTALL))
    for place, variable in (("/path/to/kaldi\\b", "KALDI_ROOT"), ("/path/to/an4", "KALDI_EV_AN4")):
        code = re.sub(place, os.environ.get(variable, "/unset"), code)
    code = code.replace("/path/to/kaldi_ev", str(ROOT))
    return code.split("\0") if code else []


INSTALL, REPLACE, RECIPE = blocks("README")
LEARN, DECODE, EMBEDDED, COMPARE = blocks("decoding")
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
    helps += run(*(f"bash {ROOT}/kaldi_ev/recipe/steps/{name}.sh --help" for name in scripts))
    helps += " ".join(
        f"--{name}" for name in re.findall(r'"([a-z-]+)"', (ROOT / "kaldi_ev/kaldi/features.py").read_text())
    )
    known = set(re.findall(r"--[a-z0-9-]+", helps))
    chain_scripts = "".join(path.read_text() for path in (ROOT / "egs/speechocean762/s5/local/chain").iterdir())
    of_kaldi = {"--stop-stage", "--online-cmvn", *re.findall(r"--[a-z0-9-]+", chain_scripts)}
    only_on = {"chain": of_kaldi, "install": of_kaldi}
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


def test_python_from_arrays():
    exec(blocks("python", "python")[-1], names := {})
    right = np.arange(len(names["pdfs"])), names["pdfs"]
    before = kaldi_ev.Voice(names["gmm"]).log_likelihoods(names["feats"])
    assert names["likes"][right].mean() > before[right].mean() + 0.1


def test_python_on_a_kaldi_directory(an4):
    loading, incremental, _ = blocks("python", "python")
    checks = "print(len(first), len(adapter.gmm.sizes), (voice.weights != speaker.voice.weights).any())"
    run(*(code.replace("tri3_ev", "python_ev") for code in blocks("python")))
    shapes, facts = run("python -", input=loading.replace("tri3_ev", "python_ev") + incremental + checks).splitlines()
    frames, pdfs, has_moved = facts.split()
    assert shapes == f"({frames}, {pdfs}) (50,) (40, 41)" and has_moved == "True"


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


def unlabelled_audio(folder):
    """Make a data directory with only a wav.scp of AN4's test set, and return each new name's old one."""
    names = {f"clip{n:03}": key for n, key in enumerate(sorted(read_lists("data/test/text"), key=lambda k: k[::-1]))}
    corpus, parts = needs("KALDI_EV_AN4"), ((name, *key.split("-")) for name, key in names.items())
    Path(folder).mkdir(parents=True)
    lines = (f"{name} {corpus}/wav/an4test_clstk/{who}/{what}-{who}-b.wav\n" for name, who, what in parts)
    Path(folder, "wav.scp").write_text("".join(lines))
    return names


def test_a_switched_recipe_decodes_as_the_decoding_page_does(recipe, untouched):
    Path("run.sh").write_text("steps/decode_fmllr.sh --nj 2 exp/tri3/graph data/test exp/tri3_ev/taken\n")
    Path("run.sh").chmod(0o755)
    switch, undo = blocks("recipes")
    assert errors_in(run(LEARN, DECODE)) < 42  # 57 unadapted
    assert REPLACE in switch and "adapting and decoding" in run(switch, undo)
    assert Path("exp/tri3_ev/taken/wer_14").read_text() == Path("exp/tri3_ev/decode/wer_14").read_text()
    assert os.readlink("steps") == os.readlink(recipe / "steps")


def test_the_speakers_page(untouched):
    names, text = unlabelled_audio("data/clips"), read_lists("data/test/text")
    shutil.copytree(ROOT / "egs/an4/s5/conf", "conf", dirs_exist_ok=True)
    shown = run(LEARN, *blocks("speakers"))
    score = Score.of({name: text[key] for name, key in names.items()}, read_lists("clips.txt"))
    assert "found 10 speakers" in shown and score.errors.sum() < 42 and Path("data/clips_found/speakers.png").exists()


def test_the_chain_page(recipe):
    making, measuring = blocks("chain")
    run(making, "utils/validate_data_dir.sh --no-wav data/train_ev")
    assert run(". ./path.sh", measuring, "cat data/test_ev/ivectors/ivector_period").split() == ["40", "50", "10"]
    assert max(len(line.split()[1:]) for line in Path("data/train_ev/spk2utt").read_text().splitlines()) == 2


def test_the_aligners_page(kaldi_root, an4, tmp_path, monkeypatch):
    text, names = read_lists("data/test/text"), unlabelled_audio(tmp_path / "data/speech")
    monkeypatch.chdir(tmp_path)
    audio = read_lists("data/speech/wav.scp")
    for name, table in (("wav.scp", audio), ("text", {}), ("utt2spk", {new: [old[:4]] for new, old in names.items()})):
        lines = (" ".join([old, *table.get(new, text[old])]) + "\n" for new, old in names.items())
        Path("data/speech", name).write_text("".join(sorted(lines)))
    shutil.copy(ROOT / "tests/data/mfa/sat.zip", "model.zip")
    Path("model.dict").write_text(re.sub(r"\(\d\)", "", Path(needs("KALDI_EV_AN4"), "etc/an4.dic").read_text()))
    run(*blocks("aligner"))
    words, phones = (Path("exp/mfa_ali", name).read_text().splitlines() for name in ("ctm", "phones.ctm"))
    assert [line.split()[4] for line in words] == [word for said in text.values() for word in said]
    assert {"sil", "EH"} <= {line.split()[4] for line in phones}


def test_a_fresh_clone_gives_the_readmes_figures(kaldi_root, tmp_path):
    """Training is chaotic, so if another build of Kaldi gives other figures on its own side, ours need only be near."""
    needs("KALDI_EV_AN4")
    run(f"git clone --quiet {ROOT} {tmp_path}/clone", f"{sys.executable} -m venv {tmp_path}/venv")
    enter = f"unset PYTHONPATH KALDI_EV_VENV; . {tmp_path}/venv/bin/activate; cd {tmp_path}/clone"
    assert run(enter, INSTALL.replace("tools/test.sh", ":")).count("%WER") == 2  # test.sh is running
    assert "inner-loops" in run(enter, blocks("install")[0])
    assert run(enter, FROM_AUDIO, *TUTORIAL).count("%WER") == 3
    first, second = RECIPE.split(REPLACE)
    enter_recipe = f"{enter}/egs/an4/s5"
    printed = run(enter, first), run(enter_recipe, EMBEDDED), run(enter_recipe, REPLACE, second)
    before, after = (ROOT / "egs/an4/s5/RESULTS").read_text().split("\n\n")
    gaps = {"embedded": abs(errors_in(printed[1]) - errors_in(PAGES["decoding"]))}
    for side, shown, stated in (("before", printed[0], before), ("after", printed[2], after)):
        found = dict(PRINTED.findall(shown))
        gaps |= {f"{side} {n}": abs(errors_in(found[n]) - errors_in(line)) for n, line in PRINTED.findall(stated)}
    assert len(gaps) == 9
    assert max(gaps.values()) <= 10 * any(gap for name, gap in gaps.items() if name.startswith("before tri3/")), gaps


@pytest.mark.parametrize("command", MEASURING)
def test_a_measuring_command_gives_the_stored_hypotheses_again(kaldi_root, tmp_path, command):
    stored = ROOT / "egs/experiments/results"
    results = shutil.copytree(stored, tmp_path / "results")
    command = command.replace(" work/", f" {tmp_path}/")
    shown = run(f"cd {needs('KALDI_EV_RECIPES')}; export KALDI_EV_RESULTS={results}", command)
    assert shown or "report.py" in command
    for path in results.glob("*/*.txt"):
        assert path.read_text().splitlines()[1:] == (stored / path.relative_to(results)).read_text().splitlines()[1:]

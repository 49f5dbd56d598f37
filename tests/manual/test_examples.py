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

PAGES = {path.stem: path.read_text() for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}
PRINTED = re.compile(r"exp/(\S+)/wer_\d+:(%WER.*)")


def blocks(page, kind="sh"):
    code = "\0".join(re.findall(rf"```{kind}\n(.*?)```", PAGES[page], re.DOTALL))
    for place, variable in (("/path/to/kaldi", "KALDI_ROOT"), ("/path/to/an4", "KALDI_EV_AN4")):
        code = code.replace(place, os.environ.get(variable, place))
    return code.split("\0") if code else []


INSTALL, REPLACE, RECIPE, EMBEDDED = blocks("README")
FROM_AUDIO, *TUTORIAL = blocks("tutorial")
MEASURING = [line for page in ("results", "speed", "papers") for code in blocks(page) for line in code.splitlines()]


def run(*codes, **options):
    return shell("set -e\n" + "\n".join(codes), **options).stdout


def needs(variable):
    return os.environ.get(variable) or pytest.skip(f"needs {variable}: see docs/architecture.md")


def test_no_example_is_left_out():
    kinds = {(page, kind) for page, text in PAGES.items() for kind in re.findall(r"^```(\w+)", text, re.MULTILINE)}
    with_shell = "README tutorial recipes speakers chain results speed papers"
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
    only_on = {"chain": {"--stop-stage", *re.findall(r"--[a-z0-9-]+", chain_scripts)}}  # options of Kaldi's scripts
    for page, text in PAGES.items():
        spans = " ".join(re.findall(r"`([^`]+)`", re.sub(r"```.*?```", "", text, flags=re.DOTALL)))
        assert set(re.findall(r"--[a-z][a-z0-9-]+", spans)) <= known | only_on.get(page, set()), page
        for name in re.findall(r"\b(?:tools|tests|egs|kaldi_ev)/[\w./]+", spans):
            assert (ROOT / name).exists(), page
        for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text):
            path = ROOT / ("" if page == "README" else "docs") / target
            titles = re.findall(r"^#+ (.*)", path.read_text(errors="replace"), re.MULTILINE)
            assert not anchor or anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles], page


def test_python_from_arrays():
    exec(blocks("python", "python")[1], names := {})
    right = np.arange(len(names["pdfs"])), names["pdfs"]
    before = kaldi_ev.Voice(names["gmm"]).log_likelihoods(names["feats"])
    assert names["likes"][right].mean() > before[right].mean() + 0.1


def test_python_on_a_kaldi_directory(an4):
    checks = (
        "print(likes.shape == (len(first), len(adapter.gmm.sizes)), (voice.weights != speaker.voice.weights).any())"
    )
    assert run("python -", input=blocks("python", "python")[0] + checks) == "True True\n"


def test_the_readme_without_kaldi(an4):
    shown = run(EMBEDDED.replace("cd egs/an4/s5", ""))
    errors = dict(re.findall(r"^(\w+) +\S+ +\S+ +(\d+)/773", shown, re.MULTILINE))
    assert errors_in(shown) == int(errors["auto"]) < int(errors["fmllr"]) < int(errors["si"])


def test_the_tutorial_from_its_second_step(recipe):
    shown = run(*TUTORIAL)
    errors = [errors_in(line) for line in shown.splitlines() if "%WER" in line]
    assert len(errors) == 3 and max(errors) < 42 and "reference-speakers 74" in shown  # 57 unadapted


def test_the_recipes_page(recipe, tmp_path, monkeypatch):
    left = shutil.ignore_patterns("*_ev", ".steps_ev", "decode*", "mono*", "tri[124]*")
    monkeypatch.chdir(shutil.copytree(recipe, tmp_path / "s5", symlinks=True, ignore=left))
    Path("run.sh").write_text("steps/decode_fmllr.sh --nj 2 exp/tri3/graph data/test exp/tri3_ev/taken\n")
    Path("run.sh").chmod(0o755)
    taking_over, by_hand = blocks("recipes")
    run("kaldi-ev install-steps", by_hand, REPLACE, taking_over)
    assert Path("exp/tri3_ev/taken/wer_14").read_text() == Path("exp/tri3_ev/decode/wer_14").read_text()
    assert os.readlink("steps") == os.readlink(recipe / "steps")


def test_the_speakers_page(recipe):
    shown = run(*blocks("speakers"), "cat exp/tri3_ev/decode_found/wer_14")
    assert "found 10 speakers" in shown and errors_in(shown) < 42 and Path("data/test_found/speakers.png").exists()


def test_the_chain_page(recipe):
    run(*blocks("chain"), "utils/validate_data_dir.sh --no-wav data/train_ev")
    shapes = run(". ./path.sh", "feat-to-dim scp:data/test_ev/feats.scp -; cat data/test_ev/ivectors/ivector_period")
    assert shapes.split() == ["40", "10"]
    assert max(len(line.split()[1:]) for line in Path("data/train_ev/spk2utt").read_text().splitlines()) == 2


def test_a_fresh_clone_gives_the_readmes_figures(kaldi_root, tmp_path):
    """Training is chaotic, so if another build of Kaldi gives other figures on its own side, ours need only be near."""
    needs("KALDI_EV_AN4")
    run(f"git clone --quiet {ROOT} {tmp_path}/clone", f"{sys.executable} -m venv {tmp_path}/venv")
    enter = f"unset PYTHONPATH KALDI_EV_VENV; . {tmp_path}/venv/bin/activate; cd {tmp_path}/clone"
    run(enter, INSTALL.replace("tools/test.sh", ":"))  # which is running
    assert run(enter, FROM_AUDIO, *TUTORIAL).count("%WER") == 3
    found = dict(PRINTED.findall(run(enter, RECIPE))) | {"embedded": run(enter, EMBEDDED).splitlines()[0]}
    stated = dict(PRINTED.findall((ROOT / "egs/an4/s5/RESULTS").read_text()))
    stated["embedded"] = re.search(r"`(%WER.*)`", PAGES["README"])[1]
    gaps = {name: abs(errors_in(found[name]) - errors_in(line)) for name, line in stated.items()}
    assert max(gaps.values()) <= 10 * any(gap for name, gap in gaps.items() if name.startswith("tri3/")), gaps


@pytest.mark.parametrize("command", MEASURING)
def test_a_measuring_command_gives_the_stored_hypotheses_again(kaldi_root, tmp_path, command):
    stored = ROOT / "egs/experiments/results"
    results = shutil.copytree(stored, tmp_path / "results")
    command = command.replace(" work/", f" {tmp_path}/")
    shown = run(f"cd {needs('KALDI_EV_RECIPES')}; export KALDI_EV_RESULTS={results}", command)
    assert shown or "report.py" in command
    for path in results.glob("*/*.txt"):
        assert path.read_text().splitlines()[1:] == (stored / path.relative_to(results)).read_text().splitlines()[1:]

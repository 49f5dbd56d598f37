"""The Python half of the scripts: options, logs and plans. None of this needs Kaldi."""

import shutil
from pathlib import Path

import pytest
from helpers import ROOT, names, shell

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.recipe.job_logs import check_logs, clear_logs
from kaldi_ev.recipe.model_choice import GivenModels
from kaldi_ev.recipe.searches import ADAPTED_FIRST_PASS, FAST_FIRST_PASS, Search
from kaldi_ev.recipe.step_plans import StepOptions, plan_aligning, plan_decoding

STEPS = ROOT / "kaldi_ev/recipe/steps"
SCRIPT = f"""# Usage: s.sh <word>
set -euo pipefail
. {STEPS}/common.sh
option nj 4 Jobs.
option beam 10 Beam.
option note '' Anything.
option fast false Hurry.
ignored_options cleanup=true
shared_options job adapt
option tau 3 "Declared again."
read_options 1 "$@"
echo "$nj|$beam|$note|${{args[0]}}|${{exported-}}|$(names_in given)|$(flags_of adapt)"
"""
FIRST, MAIN = Search("10.0", "2000", "6.0"), Search("13.0", "7000", "6.0")


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.sh").write_text(SCRIPT)
    return lambda words: shell(f"beam=1 bash s.sh {words}", check=False)


def test_the_command_line_overrides_the_config_which_overrides_path_sh(script):
    assert script("x").stdout.startswith("4|10||x|||--method=auto --silence-weight=0.01 --tau=3 ")
    Path("path.sh").write_text("nj=7 beam=8\n")
    Path("conf").write_text("nj=2 beam=$((beam + 1)); export exported=yes; args=no\n")
    done = script("--nj 3 --config conf --note='a $b; c' --cleanup false 'x y'")
    assert done.stdout.startswith("3|9|a $b; c|x y|yes|nj beam note cleanup|")
    assert done.stderr == "s.sh: WARNING: --cleanup is ignored: it has no meaning here\n"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--nope 1 x", "unknown option --nope; see s.sh --help"),
        ("-n 1 x", "unknown option -n"),
        ("--beam", "the option --beam needs a value"),
        ("--beam 1.2.3 x", "--beam is a number, not '1.2.3'"),
        ("--fast yes x", "--fast is true or false, not 'yes'"),
        ("--nj 0 x", "--nj is a positive whole number"),
        ("--max-skipped 2 x", "--max-skipped is from 0 to 1"),
        ("--config gone x", "gone"),
    ],
)
def test_a_bad_option_is_one_line_in_the_scripts_name(script, words, message):
    done = script(words)
    (line,) = done.stderr.splitlines()
    assert done.returncode and line.startswith("s.sh: ERROR: ") and message in line


def test_usage_is_shown_for_too_many_arguments_and_without_kaldi_ev(script):
    done = script("x y")
    assert done.returncode and "Usage" in done.stderr and "Declared again.  [default: 3]" in done.stderr
    for path in STEPS.glob("*.sh"):
        if path.read_text().startswith("#!"):
            assert "Usage: " in shell(f"PATH=/usr/bin:/bin bash {path} --help").stdout


def test_options_and_logs_do_not_wait_for_numpy():
    code = "import sys, kaldi_ev.cli.script, kaldi_ev.recipe.job_logs; sys.exit('numpy' in sys.modules)"
    shell(f'python -c "{code}"')


def test_our_logs_go_and_other_peoples_are_kept(tmp_path):
    (logs := tmp_path / "log").mkdir()
    for text in ("first", "second"):
        for name, inside in (("a.1", text), ("a.12", "# set -o pipefail ; x"), ("a.x", text), ("b", text)):
            (logs / f"{name}.log").write_text(inside)
        clear_logs([logs / "a.JOB.log", logs / "b.log", logs / "gone.log"])
    assert names(logs) == {"a.x.log"} and names(tmp_path / ".backup/log.1") == {"a.1.log", "b.log"}
    assert (tmp_path / ".backup/log.2/a.1.log").read_text() == "second"


def test_the_share_skipped_is_counted_over_all_jobs(cli, tmp_path):
    (tmp_path / "utt2spk").write_text("u s\n" * 10)
    (tmp_path / "1.log").write_text("LOG (p[5.5]:main():p.cc:1) Done 1\nLOG (p[5.5]:main():p.cc:1) Done 8, failed 0\n")
    (tmp_path / "2.log").write_text("WARNING (kaldi-ev feats) u\nLOG (kaldi-ev adapt) Done 10\n")
    call = "script", "check-logs", "--nj=2", tmp_path / "JOB.log", tmp_path, "kaldi-ev adapt", "p"
    said = cli.ok(*call).err
    assert "2 of 10 utterances were skipped" in said and "1 warnings" in said and not cli.ok(*call, "--quiet=true").err
    cli.fails(*call, "--max-skipped=0.1", saying="more than --max-skipped 0.1 allows")
    with pytest.raises(KaldiEvError, match="all 10 utterances"):
        check_logs(f"{tmp_path}/JOB.log", 2, tmp_path, ["other"], 1.0, quiet=True)


def planned(method="auto", space=Path("final.ev"), alignment_model=None, **options):
    models = GivenModels(Path(), alignment_model=alignment_model)
    return plan_decoding(StepOptions(method, first_search=FIRST[:3], search=MAIN[:3], **options), models, space)


def test_a_search_is_narrowed_but_keeps_200_states():
    usual, fast = planned(), planned(fast=True)
    assert (usual.first_search, usual.search) == (Search("10", "600", "6"), MAIN)
    assert (fast.first_search, fast.search) == (Search("7", "400", "2.94", 20), Search("10.4", "2100", "3.84"))
    narrowed = [Search("1", states, "1").narrowed(ADAPTED_FIRST_PASS) for states in ("300", "100")]
    assert [each.max_active for each in narrowed] == ["200", "100"]
    tiny = Search("1", "9", "1").narrowed(FAST_FIRST_PASS)
    assert str(tiny) == "--beam=0.7 --max-active=9 --lattice-beam=0.49 --min-active=9"


@pytest.mark.parametrize(
    ("options", "adapts_first_pass", "reestimates"),
    [
        ({}, True, True),
        ({"method": "auto+map"}, True, True),
        ({"method": "ev"}, False, False),
        ({"method": "ev", "reestimate": "true"}, False, True),
        ({"fast": True}, True, False),
        ({"incremental": True}, False, False),
        ({"quick_first_pass": False}, False, True),
    ],
)
def test_the_passes_follow_the_methods_schedule(options, adapts_first_pass, reestimates):
    plan = planned(**options)
    assert (plan.adapts_first_pass, plan.reestimates) == (adapts_first_pass, reestimates)
    assert (plan.first_search == FIRST) != adapts_first_pass


def test_without_a_space_the_first_pass_is_adapted_and_keeps_its_width():
    plan = planned(space=None)
    assert plan.adapts_first_pass
    assert plan.first_search == FIRST


def test_auto_runs_without_a_space_but_not_with_the_update_type_none():
    assert planned(space=None).method == "auto"
    assert planned(fmllr_update_type="none")[1:4] == ("si", False, False)
    assert planned("fmllr+ev", fmllr_update_type="none").method == "fmllr+ev"


def test_a_first_pass_model_of_the_users_own_is_not_adapted(tmp_path):
    for name, text in (("final.alimdl", "si"), ("copy", "si"), ("own", "other")):
        (tmp_path / name).write_text(text)
    plans = [planned(space=tmp_path / "final.ev", alignment_model=tmp_path / name) for name in ("copy", "own")]
    assert [plan.adapts_first_pass for plan in plans] == [True, False]


def test_aligning_has_the_methods_iterations_and_only_graphs_that_exist(tmp_path):
    plan = plan_aligning("auto", tmp_path, use_graphs=True)
    assert plan.estimator.endswith("--num-iters=2") and not plan.reuses_graphs
    (tmp_path / "fsts.1.gz").touch()
    plan = plan_aligning("ev", tmp_path, use_graphs=True)
    assert "--num-iters" not in plan.estimator and plan.reuses_graphs


def test_the_calls_of_earlier_releases_scripts_give_what_they_gave(cli, here):
    assert (
        cli.ok("script", "options", "job", "mode").out.splitlines()[1]
        == "job|num_threads|1|The number of threads in each job."
    )
    Path("conf").write_text("beam=$((beam + 1)); other=1; export kept=2\n")
    said = cli.ok("script", "config", "--", "conf", "beam=8", "nj=4").out
    assert said.split("\0") == ["export", "kept", "2", "option", "beam", "9", "end", "", "", ""]
    said = cli.ok(
        "script", "check", "--nj=2", "--system=exp/ev", "--method=auto", "decode", "exp/ev/d", "data/test"
    ).out
    assert said == "2|exp/ev/final.ev|exp/ev/final.mdl|same|true\n"
    assert cli.ok("script", "check", "--nj=1", "--model=exp/mono_ali", "train", "out", "data/train").out == "1||||\n"
    cli.ok("script", "copy", "--text=align", "data/train", "work")
    shutil.copy("work/data/text", "work/trans.1")
    cli.ok("script", "publish", "--nj=1", "--replacing=true", "decode", "out", "work", "trans.JOB")
    assert {"trans.1", "num_jobs"} <= names("out")


def test_installing_removes_only_our_own_retired_scripts(cli, tmp_path):
    with Outputs() as outputs:
        folder = OutputFolder(tmp_path / "steps_ev", outputs)
        for name in ("space.sh", "edited.sh"):
            folder.put(name, b"old")
    for name in ("edited.sh", "mine.sh"):
        (tmp_path / "steps_ev" / name).write_text("mine")
    cli.ok("install-steps", tmp_path)
    assert names(tmp_path / "steps_ev") - names(STEPS) == {".kaldi-ev", "edited.sh", "mine.sh"}

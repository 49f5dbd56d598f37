"""install-steps --replace and --undo, on a stand-in for Kaldi's tree."""

import itertools
import os
import shutil
from pathlib import Path

import pytest
from helpers import contents, shell

from kaldi_ev.recipe import replacement


@pytest.fixture(params=["relative link", "absolute link", "own folder"])
def tree(request, tmp_path, monkeypatch):
    steps, recipe = tmp_path / "egs/wsj/s5/steps", tmp_path / "egs/mine/s5"
    (steps / "nnet").mkdir(parents=True)
    for name in (*replacement.REPLACED, "decode.sh", "nnet/train.sh"):
        (steps / name).write_text(f"echo Kaldi {name}\n")
    recipe.mkdir(parents=True)
    if request.param == "own folder":
        shutil.copytree(steps, recipe / "steps")
    else:
        (recipe / "steps").symlink_to(steps if request.param == "absolute link" else "../../wsj/s5/steps/")
    monkeypatch.chdir(recipe)
    return tmp_path


def test_calls_run_ours_until_undone_and_kaldis_tree_is_untouched(cli, tree):
    before, kaldi = contents(tree), contents(tree / "egs/wsj")
    for command in ("--replace", "--replace", "--replace=false"):
        cli.ok("install-steps", command)
    assert contents(tree / "egs/wsj") == kaldi
    assert (
        shell("bash steps/decode.sh; bash steps/nnet/train.sh; bash steps/.kaldi/train_sat.sh").stdout.count("Kaldi")
        == 3
    )
    for name in ("align_fmllr_lats.sh", "train_sat.sh"):
        first, *rest = shell(f"steps/{name} --help").stdout.splitlines()
        assert first.startswith(f"steps/{name}: this is kaldi_ev's") and "Usage" in rest[2]
    assert "Usage" in shell("steps_ev/decode_ev.sh --help").stdout
    cli.ok("install-steps", "--undo")
    assert contents(tree) == before and "was not replaced" in cli.ok("install-steps", "--undo").err


def killed_at(step, action):
    """Runs `action` in a process that dies, with no cleaning up, before its nth change to the file system."""
    if not (child := os.fork()):
        count = itertools.count()
        for name in ("rename", "replace", "symlink", "unlink", "mkdir", "rmdir"):

            def dying(*arguments, real=getattr(os, name), **options):  # noqa: B008
                return os._exit(9) if next(count) == step else real(*arguments, **options)

            setattr(os, name, dying)
        try:
            action(Path())
        except BaseException:
            os._exit(1)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, 9)
    return bool(status)


@pytest.mark.parametrize("victim", ["replace", "undo"])
def test_a_kill_at_any_point_is_undone(tree, victim):
    before = contents(tree)
    for step in itertools.count():
        if victim == "undo":
            replacement.replace(Path())
        killed = killed_at(step, getattr(replacement, victim))
        if step % 2:
            replacement.replace(Path())
            assert "kaldi_ev" in Path("steps/train_sat.sh").read_text() and Path("steps/decode.sh").is_file()
        replacement.undo(Path())
        assert contents(tree) == before, step
        if not killed:
            break
    assert step > 20


def test_what_the_user_has_or_adds_survives(cli, tree):
    cli.ok("install-steps")
    before = contents("steps_ev")
    cli.ok("install-steps", "--replace")
    Path("steps/mine.sh").write_text("mine")
    assert ".steps_ev still holds" in cli.ok("install-steps", "--undo").err
    assert contents("steps_ev") == before and contents(".steps_ev") == {
        Path("steps"): False,
        Path("steps/mine.sh"): b"mine",
    }


def test_the_folder_that_all_recipes_share_is_refused(cli, tree):
    (tree / "egs/other/s5").mkdir(parents=True)
    (tree / "egs/other/s5/steps").symlink_to("../../wsj/s5/steps")
    before = contents(tree)
    cli.fails("install-steps", "--replace", tree / "egs/wsj/s5", saying="other recipes")
    cli.fails("install-steps", "--replace", tree / "egs", saying="not a Kaldi recipe")
    assert contents(tree) == before

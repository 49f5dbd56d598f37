"""install-steps --replace and --undo, on a stand-in for Kaldi's tree."""

import itertools
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import OWN_RECIPE, ROOT, contents, names, shell

from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.replace import replacement
from kaldi_ev.replace.kaldi_scripts import OWN, REPLACED

STAND_IN = '#!/usr/bin/env bash\nnj=4\n. ./parse_options.sh\necho "Kaldi {}"\n'


@pytest.fixture(params=["relative link", "absolute link", "own folder", "folder of links"])
def tree(request, tmp_path, monkeypatch):
    """Inside the recipe egs/mine/s5. As in Kaldi, one file of steps is a relative link that leads out of it."""
    steps, recipe = tmp_path / "egs/wsj/s5/steps", tmp_path / "egs/mine/s5"
    (steps / "nnet").mkdir(parents=True)
    for name in (*REPLACED, "decode.sh", "../utils.sh"):
        (steps / name).write_text(STAND_IN.format(Path(name).name))
        (steps / name).chmod(0o755)
    (steps / "nnet/frames.sh").symlink_to("../../utils.sh")
    recipe.mkdir(parents=True)
    shutil.copy(steps / "../utils.sh", recipe)
    (recipe / "parse_options.sh").write_text("")
    if request.param == "own folder":
        shutil.copytree(steps, recipe / "steps", symlinks=True)
    elif request.param == "folder of links":
        (recipe / "steps").mkdir()
        for path in steps.iterdir():
            (recipe / "steps" / path.name).symlink_to(f"../../../wsj/s5/steps/{path.name}")
    else:
        (recipe / "steps").symlink_to(steps if request.param == "absolute link" else "../../wsj/s5/steps/")
    monkeypatch.chdir(recipe)
    return tmp_path


def is_replaced(folder="."):
    """Whether the recipe's align_fmllr.sh runs through us. Either way, it and the rest of steps must work."""
    done = shell("steps/decode.sh && steps/nnet/frames.sh && steps/align_fmllr.sh", cwd=folder)
    assert [line.split()[1] for line in done.stdout.splitlines()] == ["decode.sh", "utils.sh", "align_fmllr.sh"]
    return "runs no gmm-est-fmllr" in done.stderr


def test_calls_run_through_us_until_undone_and_kaldis_tree_is_untouched(cli, tree):
    before, kaldi = contents(tree), contents(tree / "egs/wsj")
    for command in ("--replace", "--replace", "--replace=false"):
        cli.ok("install-steps", command)
    assert contents(tree / "egs/wsj") == kaldi and is_replaced()
    assert "Kaldi train_sat.sh" in shell("steps/.kaldi/train_sat.sh").stdout
    for script in ("steps/align_fmllr_lats.sh", "steps_ev/decode_ev.sh"):
        assert "--method" in shell(f"{script} --help").stdout
    cli.ok("install-steps", "--undo")
    assert contents(tree) == before and "was not replaced" in cli.ok("install-steps", "--undo").err


@pytest.mark.parametrize("copy", ["cp -r s5/. new", "cp -rL s5/. new", "tar -C s5 -c $(ls s5) | tar -C new -x"])
def test_a_copy_of_the_recipe_works_and_can_be_undone(cli, tree, copy):
    cli.ok("install-steps", "--replace")
    shell(f"mkdir new; {copy}; rm -r s5/*", cwd="..")
    assert is_replaced("../new")
    cli.ok("install-steps", "--replace", "../new")
    cli.ok("install-steps", "--undo", "../new")
    assert not is_replaced("../new")


def test_without_kaldi_ev_the_recipes_own_script_runs(cli, tree):
    cli.ok("install-steps", "--replace")
    Path("path.sh").write_text("PATH=/usr/bin:/bin\n")
    done = shell("steps/train_sat.sh")
    assert "Kaldi train_sat.sh" in done.stdout and "without eigenvoices" in done.stderr


@pytest.mark.parametrize("command", ["--replace=false", "--undo"])
def test_a_recipe_that_commit_f558156_switched(cli, tree, tmp_path_factory, command):
    archive = subprocess.run(["git", "-C", ROOT, "archive", "f558156", "kaldi_ev"], capture_output=True)
    if archive.returncode:
        pytest.skip("needs the project's git history")
    old, before = tmp_path_factory.mktemp("old"), contents(tree)
    subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
    shell(f"cd {old}; python -m kaldi_ev install-steps --replace {Path.cwd()}")
    assert "common.sh" in names("steps_ev")
    wrapped, own = shell("steps/train_sat.sh"), shell("steps_ev/train_ev.sh a b c d", check=False)
    assert "Kaldi train_sat.sh" in wrapped.stdout
    assert own.returncode
    assert all("run kaldi-ev install-steps" in done.stderr for done in (wrapped, own))
    cli.ok("install-steps", command)
    if command == "--undo":
        assert contents(tree) == before
    else:
        assert is_replaced()
        assert {name for name in names("steps_ev") if name[0] != "."} == set(OWN)


def test_installing_removes_only_our_own_retired_scripts(cli, tmp_path):
    with Outputs() as outputs:
        folder = OutputFolder(tmp_path / "steps_ev", outputs)
        for name in ("space.sh", "edited.sh"):
            folder.put(name, b"old")
    for name in ("edited.sh", "mine.sh"):
        (tmp_path / "steps_ev" / name).write_text("mine")
    cli.ok("install-steps", tmp_path)
    assert names(tmp_path / "steps_ev") - set(OWN) == {".kaldi-ev", "edited.sh", "mine.sh"}


@pytest.mark.parametrize("tree", ["own folder"], indirect=True)
def test_a_script_that_is_put_over_our_wrapper_becomes_the_recipes_own(cli, tree):
    cli.ok("install-steps", "--replace")
    Path("steps/train_sat.sh").write_text(STAND_IN.format("newer"))
    cli.ok("install-steps", "--replace")
    assert "Kaldi newer" in shell("steps/train_sat.sh").stdout
    cli.ok("install-steps", "--undo")
    assert Path("steps/train_sat.sh").read_text() == STAND_IN.format("newer")
    assert STAND_IN.format("train_sat.sh").encode() in contents("steps").values()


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
            assert all("Kaldi" in Path("steps/.kaldi", name).read_text() for name in REPLACED)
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
    was_link = Path("steps").is_symlink()
    assert ("steps_with_ev still holds" in cli.ok("install-steps", "--undo").err) == was_link
    assert contents("steps_ev") == before and Path("steps_with_ev" if was_link else "steps", "mine.sh").exists()


def test_the_folder_that_all_recipes_share_is_refused(cli, tree):
    (tree / "egs/other/s5").mkdir(parents=True)
    (tree / "egs/other/s5/steps").symlink_to("../../wsj/s5/steps")
    before = contents(tree)
    cli.fails("install-steps", "--replace", tree / "egs/wsj/s5", saying="other recipes")
    cli.fails("install-steps", "--replace", tree / "egs", saying="not a Kaldi recipe")
    assert contents(tree) == before
    cli.ok("install-steps", "--replace")
    (tree / "egs/other/s5/steps").unlink()
    (tree / "egs/other/s5/steps").symlink_to("../../mine/s5/steps")
    cli.fails("install-steps", "--replace", tree / "egs/other/s5", saying="another recipe's replaced steps")


def test_a_dry_run_says_what_replace_does_and_changes_nothing(cli, empty):
    shutil.copytree(OWN_RECIPE / "steps", "steps")
    Path("steps/decode_fmllr.sh").write_text("echo my own way\n")
    before = contents(".")
    dry = cli.ok("install-steps", "--replace", "--dry-run")
    assert contents(".") == before
    assert "decode_fmllr.sh" in dry.err
    switched = cli.ok("install-steps", "--replace").err.split("now use eigenvoices: ")[1].strip().split(", ")
    assert dry.out.splitlines() == [f"steps/{name} would use eigenvoices" for name in switched]
    assert cli.ok("install-steps", "--replace", "--dry-run").out == dry.out
    cli.fails("install-steps", "--dry-run", saying="needs --replace")

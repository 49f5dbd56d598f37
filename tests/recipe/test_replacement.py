"""install-steps --replace and --undo, on a stand-in for Kaldi's tree."""

import itertools
import os
import shutil
from pathlib import Path

import pytest
from helpers import contents, shell

from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.recipe import replacement
from kaldi_ev.recipe.kaldi_scripts import REPLACED

STAND_IN = '#!/usr/bin/env bash\nnj=4\n. ./parse_options.sh\necho "Kaldi {} as $0"\n'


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
    assert done.stdout.endswith("as steps/align_fmllr.sh\n")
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
    Path("path.sh").write_text("PATH=/usr/bin:/bin; hash -p /bin/false kaldi-ev\n")
    done = shell("steps/train_sat.sh")
    assert "Kaldi train_sat.sh" in done.stdout and "without eigenvoices" in done.stderr


def as_aee0ffd_left_it():
    """The hidden folder of that release, made as it made it."""
    home, steps = Path(".steps_ev"), Path("steps")
    (home / "steps").mkdir(parents=True)
    if steps.is_symlink():
        (home / "link").write_text(os.readlink(steps))
        (home / "steps/.kaldi").symlink_to(os.path.join("../..", os.readlink(steps)))
        steps.unlink()
    else:
        steps.rename(home / "original")
        (home / "steps/.kaldi").symlink_to("../original")
    with Outputs() as outputs:
        OutputFolder(home / "ev", outputs).put("align_ev.sh", b"old")
        wrapper = b"#!/usr/bin/env bash\n# Written by kaldi-ev install-steps --replace. Kaldi's script is .kaldi/...\n"
        OutputFolder(home / "steps", outputs).put("align_fmllr.sh", wrapper, executable=True)
    for name in set(os.listdir(home / "steps/.kaldi")) - {"align_fmllr.sh"}:
        (home / "steps" / name).symlink_to(f".kaldi/{name}")
    steps.symlink_to(".steps_ev/steps")
    Path("steps_ev").symlink_to(".steps_ev/ev")


def test_an_earlier_releases_replacement_is_undone(cli, tree):
    before = contents(tree)
    as_aee0ffd_left_it()
    cli.ok("install-steps", "--undo")
    assert contents(tree) == before


@pytest.mark.parametrize("command", ["--replace", "--replace=false"])
def test_an_earlier_releases_replacement_is_upgraded_with_what_the_user_added(cli, tree, command):
    as_aee0ffd_left_it()
    for folder in ("steps", "steps_ev"):
        Path(folder, "mine.sh").write_text(folder)
    cli.ok("install-steps", command)
    assert is_replaced() and not Path(".steps_ev").exists() and "Usage" in Path("steps_ev/align_ev.sh").read_text()
    assert [Path(folder, "mine.sh").read_text() for folder in ("steps", "steps_ev")] == ["steps", "steps_ev"]


@pytest.mark.parametrize("tree", ["relative link"], indirect=True)
def test_a_copy_of_an_earlier_releases_replacement_is_repaired(cli, tree):
    as_aee0ffd_left_it()
    shell("cp -rL s5 new", cwd="..")
    cli.ok("install-steps", "--replace", "../new")
    assert is_replaced("../new")
    cli.ok("install-steps", "--undo", "../new")
    assert not is_replaced("../new")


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

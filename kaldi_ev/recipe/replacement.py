"""Installing the recipe scripts, and making a recipe's own calls of Kaldi's fMLLR steps run them.

A recipe's `steps` is a link into Kaldi's tree, which other recipes share, so nothing is written through it.
Instead it is pointed at a folder of ours, which has a link for each of Kaldi's files and a short script for
each replaced one. Pointing a link elsewhere is atomic, and all else lies in one folder:

    .steps_ev/ev/            the scripts
    .steps_ev/steps/         what `steps` points to; its .kaldi points to the real steps
    .steps_ev/link           what `steps` pointed to; or
    .steps_ev/original/      `steps` itself, if it was a folder of this recipe's own
"""

from __future__ import annotations

import contextlib
import logging
import os
import shutil
from importlib.resources import files
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.io.outputs import Outputs
from kaldi_ev.io.ownership import LEDGER, Folder, digest, not_ours
from kaldi_ev.io.paths import require

log = logging.getLogger(__name__)
REPLACED = {
    "align_fmllr.sh": "align_ev.sh",
    "align_fmllr_lats.sh": "align_ev_lats.sh",
    "decode_fmllr.sh": "decode_ev.sh",
    "decode_fmllr_extra.sh": "decode_ev.sh",
    "decode_basis_fmllr.sh": "decode_ev.sh",
    "train_sat.sh": "train_sat_ev.sh",
    "train_sat_basis.sh": "train_sat_ev.sh",
    "get_fmllr_basis.sh": "get_basis_ev.sh",
}
_HOME = ".steps_ev"
_STEPS, _SCRIPTS = f"{_HOME}/steps", f"{_HOME}/ev"
_PARTS = {"ev", "steps", "link", "original", "new"}
_WRAPPER = """#!/usr/bin/env bash
# Written by kaldi-ev install-steps --replace. Kaldi's script is .kaldi/{theirs} in this folder.
echo "$0: this is kaldi_ev's {ours}, in place of Kaldi's script ('kaldi-ev install-steps --undo' restores that)"
KALDI_EV_REPLACES={theirs} exec bash "$(dirname "${{BASH_SOURCE[0]}}")/../ev/{ours}" "$@"
"""
_WITHOUT_LEDGER = {  # the scripts of release 0.1.0
    b"3aba755aaf486407ccbf5173ccf0aeed",
    b"c148ffdbcfd1d0ba4b0d4e5d9208c355",
    b"64265b7269f89b56c24f83084274a15e",
    b"ffc8b96144492205c2fcba249c39e24d",
}


def _write_scripts(folder: Path) -> None:
    with Outputs() as outputs:
        target = Folder(folder, outputs)
        for script in sorted((files("kaldi_ev") / "steps").iterdir(), key=lambda item: item.name):
            if script.name.endswith(".sh"):
                target.put(script.name, script.read_bytes(), lambda p: digest(p) in _WITHOUT_LEDGER, executable=True)


def _points_to(link: Path, target: str) -> bool:
    return link.is_symlink() and os.readlink(link) == target


def _point(recipe: Path, name: str, target: str) -> None:
    new = recipe / _HOME / "new"
    new.unlink(missing_ok=True)
    new.symlink_to(target)
    new.replace(recipe / name)


def _check_home(home: Path) -> None:
    if os.path.lexists(home) and (
        home.is_symlink() or not home.is_dir() or {p.name for p in home.glob("[!.]*")} - _PARTS
    ):
        raise not_ours(home)


def install(recipe: Path) -> None:
    """Write steps_ev, and bring a replacement up to date if there is one."""
    _write_scripts(recipe / "steps_ev")
    if _points_to(recipe / "steps", _STEPS):
        replace(recipe)


def replace(recipe: Path) -> None:
    steps, home = recipe / "steps", recipe / _HOME
    _check_home(home)
    if not _points_to(steps, _STEPS):
        if not os.path.lexists(steps) and (home / "original").is_dir():  # a kill came between two renames
            (home / "original").rename(steps)
        require(recipe, "steps/train_sat.sh", "a Kaldi recipe")
        if (steps / ".kaldi").is_symlink():
            raise KaldiEvError(f"{steps} leads to another recipe's replaced steps; link it to Kaldi's own")
        if not steps.is_symlink():
            _refuse_if_shared(steps)
    home.mkdir(exist_ok=True)
    _write_scripts(home / "ev")
    if _points_to(steps, _STEPS):
        _fill(home, home / "steps/.kaldi")
    else:
        with Outputs() as outputs:
            if steps.is_symlink():
                outputs.put(home / "link", os.fsencode(os.readlink(steps)))
        (home / "steps").mkdir(exist_ok=True)
        _point(
            recipe,
            f"{_STEPS}/.kaldi",
            os.path.join("../..", os.readlink(steps)) if steps.is_symlink() else "../original",
        )
        _fill(home, steps)
        if not steps.is_symlink():
            steps.rename(home / "original")
        _point(recipe, "steps", _STEPS)
    if not os.path.lexists(recipe / "steps_ev"):
        _point(recipe, "steps_ev", _SCRIPTS)


def _refuse_if_shared(steps: Path) -> None:
    real = steps.resolve()
    for other in real.parent.parent.parent.glob("*/*/steps"):
        if other.is_symlink() and other.resolve() == real:
            raise KaldiEvError(
                f"{steps} is the folder that other recipes, such as {other.parent}, link to. Work in a copy of this "
                "recipe whose steps is a link to it"
            )


def _fill(home: Path, kaldi: Path) -> None:
    folder, names = home / "steps", sorted(os.listdir(kaldi))
    with Outputs() as outputs:
        target = Folder(folder, outputs)
        for theirs, ours in REPLACED.items():
            if theirs in names:
                target.put(theirs, _WRAPPER.format(theirs=theirs, ours=ours).encode(), executable=True)
    for name in names:
        if not os.path.lexists(folder / name):
            (folder / name).symlink_to(f".kaldi/{name}")


def undo(recipe: Path) -> bool:
    """Put the recipe back as it was, from whatever point `replace` or `undo` had reached. False if nothing was left."""
    steps, home = recipe / "steps", recipe / _HOME
    _check_home(home)
    if not home.exists():
        return False
    if (home / "original").is_dir():
        if _points_to(steps, _STEPS):
            steps.unlink()
        if os.path.lexists(steps):
            raise KaldiEvError(f"{steps} is in the way of the recipe's own steps, which is {home / 'original'}")
        (home / "original").rename(steps)
    elif _points_to(steps, _STEPS):
        _point(recipe, "steps", os.fsdecode((home / "link").read_bytes()))
    if _points_to(recipe / "steps_ev", _SCRIPTS):
        (recipe / "steps_ev").unlink()
    for name in ("link", "new"):
        (home / name).unlink(missing_ok=True)
    for folder in (home / "steps", home / "ev", home):
        _remove_ours(folder)
    if home.exists():
        log.warning("%s still holds files that you added or changed", home)
    return True


def _remove_ours(folder: Path) -> None:
    if not folder.is_dir():
        return
    with Outputs(rehearsal=True) as outputs:
        target = Folder(folder, outputs)
        for path in list(folder.iterdir()):
            if path.name.startswith(f"{LEDGER}-"):  # what a killed run was writing
                shutil.rmtree(path)
            elif path.name == ".kaldi" or _points_to(path, f".kaldi/{path.name}") or target.owns(path.name):
                path.unlink()
    (folder / LEDGER).unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        folder.rmdir()

"""Installing the recipe scripts, and making a recipe's own calls of Kaldi's fMLLR steps use eigenvoices.

Each replaced script of `steps` becomes a short wrapper, and the script itself is found as `steps/.kaldi/<name>`.

- If `steps` is a folder, the scripts are moved into `.kaldi`, and nothing else in it is touched.
- If `steps` is a link, it leads into a tree that other recipes share, so nothing is written through it. It is pointed
  at `steps_with_ev`, where `.kaldi` is the old link, and every other file is a link through that.

A wrapper needs nothing outside `steps`, so the recipe can be moved or copied in any way.
"""

import logging
import os
from importlib.resources import files
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder, digest, is_ours, not_ours_error, set_aside
from kaldi_ev.files.paths import head_of, require, same_bytes
from kaldi_ev.recipe import old_layout
from kaldi_ev.recipe.installed_files import ORIGINALS, point, points_to, remove_if_empty, remove_ours
from kaldi_ev.recipe.kaldi_scripts import REPLACED

log = logging.getLogger(__name__)
_LINKS = "steps_with_ev"
_CAME_WITH_REPLACE = ".remove-on-undo"  # in a steps_ev that the user did not install themselves
_MARK = "# Written by kaldi-ev install-steps --replace."
_FIND = "--find-speakers "
_WRAPPER = """#!/usr/bin/env bash
{mark} --undo removes it.
# It runs your own script with eigenvoices. That script is now .kaldi/{name} in this folder: edit it there.
kaldi_ev_theirs=$(dirname "$(readlink -f "${{BASH_SOURCE[0]}}")")/.kaldi/{name}
[ -f "$kaldi_ev_theirs" ] || kaldi_ev_theirs=steps/.kaldi/{name}
kaldi_ev_copy=$(
  set +eu
  [ ! -f path.sh ] || . ./path.sh >/dev/null 2>&1
  kaldi-ev script private-copy {flags}-- "$kaldi_ev_theirs" "$@"
) || kaldi_ev_copy=
if [ -z "$kaldi_ev_copy" ]; then
  echo "$0: Kaldi's own script runs, without eigenvoices: they need a working kaldi-ev on the PATH of path.sh" >&2
  exec bash "$kaldi_ev_theirs" "$@"
fi
eval "$kaldi_ev_copy"
"""
_WITHOUT_LEDGER = {  # the scripts of release 0.1.0
    b"3aba755aaf486407ccbf5173ccf0aeed",
    b"c148ffdbcfd1d0ba4b0d4e5d9208c355",
    b"64265b7269f89b56c24f83084274a15e",
    b"ffc8b96144492205c2fcba249c39e24d",
}


def install(recipe: Path) -> None:
    """Copy our scripts into `recipe`/steps_ev. If `replace` was run on the recipe before, it is run again.

    Scripts that only an earlier release had are removed, unless they were edited. A steps_ev that `replace` made still
    goes with `undo` afterwards.
    """
    steps = recipe / "steps"
    is_own = not steps.is_symlink() or points_to(steps, _LINKS) or points_to(steps, old_layout.STEPS)
    if is_own and any(_is_wrapper(steps / name) and not (steps / name).is_symlink() for name in REPLACED):
        replace(recipe)
    _write_scripts(recipe / "steps_ev")


def replace(recipe: Path, find_speakers: bool | None = None) -> None:
    """Put wrappers in place of the REPLACED scripts of `recipe`/steps, and write steps_ev if the recipe has none.

    This also finishes a run that was killed, and repairs or upgrades a replacement. A steps_ev that `replace` made is
    renewed, and any other is left alone. Raises KaldiEvError if `steps` is not Kaldi's, leads to another recipe's
    wrappers, or is the folder that neighbouring recipes link to.

    `find_speakers` is the wrappers' default for --find-speakers. None keeps that of any earlier wrappers.
    """
    steps, scripts = recipe / "steps", recipe / "steps_ev"
    if find_speakers is None:
        find_speakers = any(_is_wrapper(steps / name) and _FIND.encode() in head_of(steps / name) for name in REPLACED)
    was_old = old_layout.undo(recipe)
    _check_replaceable(steps)
    if steps.is_symlink():
        _link_through(steps, recipe / _LINKS)
    if not os.path.lexists(scripts):
        scripts.mkdir()
        (scripts / _CAME_WITH_REPLACE).touch()
    if was_old:
        old_layout.carry_over(recipe, skip=_is_wrapper)
    _write_wrappers(steps, _FIND if find_speakers else "")
    if (scripts / _CAME_WITH_REPLACE).exists():
        _write_scripts(scripts)


def undo(recipe: Path) -> bool:
    """Put the recipe back as it was before `replace`. Returns whether there was anything to undo.

    It works from whatever point a killed `replace` or `undo` had reached. steps_ev goes only if `replace` made it.
    Files that the user added or edited are kept, with a warning.
    """
    steps, links, scripts = recipe / "steps", recipe / _LINKS, recipe / "steps_ev"
    found = old_layout.undo(recipe)
    if points_to(steps, _LINKS):
        point(steps, os.readlink(links / ORIGINALS).removeprefix("../"), links)
    if not steps.is_symlink() and (steps / ORIGINALS).is_dir():
        _restore_originals(steps)
        found = True
    if links.is_dir() and not links.is_symlink():
        remove_ours(links)
        found = True
    if (scripts / _CAME_WITH_REPLACE).exists():
        remove_ours(scripts)
        (scripts / _CAME_WITH_REPLACE).unlink()
    remove_if_empty(scripts)
    for folder in (links, recipe / old_layout.HOME, *([] if steps.is_symlink() else [steps / ORIGINALS])):
        if folder.exists():
            log.warning("%s still holds files that you added, changed or copied", folder)
    return found


def _write_scripts(folder: Path) -> None:
    """Copy the package's scripts into `folder`, and remove unedited ones that only an earlier release had."""
    scripts = {item.name: item for item in (files("kaldi_ev.recipe") / "steps").iterdir() if item.name.endswith(".sh")}
    with Outputs() as outputs:
        target = OutputFolder(folder, outputs)
        for name in sorted(scripts):
            target.put(name, scripts[name].read_bytes(), lambda p: digest(p) in _WITHOUT_LEDGER, executable=True)
        for name in sorted({path.name for path in folder.glob("*.sh")} - {*scripts, *REPLACED}):
            target.drop(name)


def _is_wrapper(path: Path) -> bool:
    return _MARK.encode() in head_of(path)


def _check_replaceable(steps: Path) -> None:
    """Refuse a `steps` that is not Kaldi's, or whose replacement would reach into another recipe."""
    if not any((folder / name).is_file() for name in REPLACED for folder in (steps, steps / ORIGINALS)):
        require(steps.parent, "steps/train_sat.sh", "a Kaldi recipe")
    if points_to(steps, _LINKS):
        return
    if any(_is_wrapper(steps / name) and (steps.is_symlink() or (steps / name).is_symlink()) for name in REPLACED):
        raise KaldiEvError(f"{steps} leads to another recipe's replaced steps; link it to Kaldi's own")
    real = steps.resolve()
    for other in () if steps.is_symlink() else real.parent.parent.parent.glob("*/*/steps"):
        if other.is_symlink() and other.resolve() == real and not (steps / ORIGINALS).exists():
            raise KaldiEvError(
                f"{steps} is the folder that other recipes, such as {other.parent}, link to. Work in a copy of this "
                "recipe whose steps is a link to it"
            )


def _link_through(steps: Path, links: Path) -> None:
    """Fill `links` with a link for each of Kaldi's files, and point `steps` at it."""
    originals = links / ORIGINALS
    if not points_to(steps, _LINKS):
        if os.path.lexists(links) and not originals.is_symlink() and (links.is_symlink() or any(links.glob("[!.]*"))):
            raise not_ours_error(links)
        links.mkdir(exist_ok=True)
        point(originals, os.path.join("..", os.readlink(steps)), links)
    for name in sorted(os.listdir(originals)):
        if not os.path.lexists(links / name):
            (links / name).symlink_to(f"{ORIGINALS}/{name}")
    point(steps, _LINKS, links)


def _write_wrappers(steps: Path, flags: str) -> None:
    """Move the recipe's scripts into steps/.kaldi, unless that is a link, and give their names to wrappers."""
    originals = steps / ORIGINALS
    for name in REPLACED:
        script = steps / name
        if points_to(script, f"{ORIGINALS}/{name}"):
            script.unlink()
        elif script.is_file() and not _is_wrapper(script) and not originals.is_symlink():
            originals.mkdir(exist_ok=True)
            if os.path.lexists(originals / name) and not same_bytes(script, originals / name):
                set_aside(originals, [name])  # the user has put a newer script over our wrapper
            _move(script, originals / name, down=True)
    with Outputs() as outputs:
        target = OutputFolder(steps, outputs)
        for name in (name for name in REPLACED if (originals / name).is_file()):
            if target.is_foreign(name) and not _is_wrapper(steps / name):
                log.warning("%s is a script of your own, and stays as it is", steps / name)
            else:
                wrapper = _WRAPPER.format(mark=_MARK, name=name, flags=flags).encode()
                target.put(name, wrapper, _is_wrapper, executable=True)


def _restore_originals(steps: Path) -> None:
    """Move the recipe's scripts back over the wrappers. An edited wrapper goes into the backup."""
    for name in REPLACED:
        script, original = steps / name, steps / ORIGINALS / name
        if not os.path.lexists(original):
            continue
        if _is_wrapper(script) and not is_ours(script):
            set_aside(steps, [name])
        if not os.path.lexists(script) or _is_wrapper(script) or same_bytes(script, original):
            _move(original, script, down=False)
    remove_ours(steps)
    remove_if_empty(steps / ORIGINALS)


def _move(source: Path, target: Path, down: bool) -> None:
    """Move a script one folder down or up. A relative link is rewritten, so that it leads to the same file."""
    if source.is_symlink():
        leads_to = os.readlink(source)
        point(target, os.path.join("..", leads_to) if down else leads_to.removeprefix("../"), target.parent)
        source.unlink()
    else:
        source.replace(target)

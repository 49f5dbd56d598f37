"""Installing the recipe scripts, and making a recipe's own calls of Kaldi's fMLLR steps use eigenvoices.

Each replaced script of `steps` becomes a short wrapper, and the script itself is found as `steps/.kaldi/<name>`.

- If `steps` is a folder, the scripts are moved into `.kaldi`, and nothing else in it is touched.
- If `steps` is a link, it leads into a tree that other recipes share, so nothing is written through it. It is pointed
  at `steps_with_ev`, where `.kaldi` is the old link, and every other file is a link through that.

A wrapper needs nothing outside `steps`, so the recipe can be moved or copied in any way.
"""

import logging
import os
import shutil
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import LEDGER, OutputFolder, is_ours, not_ours_error, set_aside
from kaldi_ev.files.paths import head_of, remove_if_empty, require, same_bytes
from kaldi_ev.replace.kaldi_scripts import ORIGINALS, OWN, REPLACED
from kaldi_ev.replace.private_copy import PrivateCopy

log = logging.getLogger(__name__)
_LINKS = "steps_with_ev"
_CAME_WITH_REPLACE = ".remove-on-undo"  # in a steps_ev that the user did not install themselves
_NEW_LINK = ".kaldi-ev.link"
_MARK = b"# Written by kaldi-ev install-steps --replace."
_FIND = b"--find-speakers "


def install(recipe: Path) -> None:
    """Write our stubs into `recipe`/steps_ev. If `replace` was run on the recipe before, it is run again."""
    steps = recipe / "steps"
    is_own = not steps.is_symlink() or _points_to(steps, _LINKS)
    if is_own and any(_is_wrapper(steps / name) and not (steps / name).is_symlink() for name in REPLACED):
        replace(recipe)
    _write_stubs(recipe / "steps_ev")


def replace(recipe: Path, find_speakers: bool | None = None) -> list[str]:
    """Put wrappers in place of the REPLACED scripts of `recipe`/steps, and return those that now use eigenvoices.

    It also finishes a run that was killed. A `find_speakers` of None keeps the setting of any earlier wrappers.
    """
    steps, scripts = recipe / "steps", recipe / "steps_ev"
    if find_speakers is None:
        find_speakers = any(_is_wrapper(steps / name) and _FIND in head_of(steps / name) for name in REPLACED)
    _check_replaceable(steps)
    if steps.is_symlink():
        _link_through(steps, recipe / _LINKS)
    if not os.path.lexists(scripts):
        scripts.mkdir()
        (scripts / _CAME_WITH_REPLACE).touch()
    _write_wrappers(steps, _FIND if find_speakers else b"")
    if (scripts / _CAME_WITH_REPLACE).exists():
        _write_stubs(scripts)
    return [name for name in REPLACED if _is_wrapper(steps / name) and _can_take_over(steps / ORIGINALS / name)]


def would_replace(recipe: Path) -> list[str]:
    """The scripts that would use eigenvoices after `replace`, with its warnings and errors. Nothing is written."""
    steps = recipe / "steps"
    _check_replaceable(steps)
    scripts = (steps / ORIGINALS / name if _is_wrapper(steps / name) else steps / name for name in REPLACED)
    return [script.name for script in scripts if script.is_file() and _can_take_over(script)]


def undo(recipe: Path) -> bool:
    """Put the recipe back as it was before `replace`. Returns whether there was anything to undo.

    It works from whatever point a killed `replace` or `undo` had reached.
    """
    steps, links, scripts = recipe / "steps", recipe / _LINKS, recipe / "steps_ev"
    found = False
    if _points_to(steps, _LINKS):
        _point(steps, os.readlink(links / ORIGINALS).removeprefix("../"), links)
    if not steps.is_symlink() and (steps / ORIGINALS).is_dir():
        _restore_originals(steps)
        found = True
    if links.is_dir() and not links.is_symlink():
        _remove_ours(links)
        found = True
    if (scripts / _CAME_WITH_REPLACE).exists():
        _remove_ours(scripts)
        (scripts / _CAME_WITH_REPLACE).unlink()
    remove_if_empty(scripts)
    for folder in (links, *([] if steps.is_symlink() else [steps / ORIGINALS])):
        if folder.exists():
            log.warning("%s still holds files that you added, changed or copied", folder)
    return found


def _from_template(template: str, name: str) -> bytes:
    return Path(__file__).with_name(template).read_bytes().replace(b"@NAME@", name.encode())


def _write_stubs(folder: Path) -> None:
    """Write the stubs into `folder`, and remove any other script there that is ours."""
    with Outputs() as outputs:
        target = OutputFolder(folder, outputs)
        for name in OWN:
            target.put(name, _from_template("stub.sh", name), executable=True)
        for name in sorted({path.name for path in folder.glob("*.sh")} - OWN.keys()):
            target.drop(name)


def _is_wrapper(path: Path) -> bool:
    return _MARK in head_of(path)


def _can_take_over(script: Path) -> bool:
    try:
        PrivateCopy.of(script, REPLACED[script.name][0])
    except KaldiEvError as error:
        log.warning("%s. It will run as it is, without eigenvoices", error)
        return False
    return True


def _check_replaceable(steps: Path) -> None:
    """Refuse a `steps` that is not Kaldi's, or whose replacement would reach into another recipe."""
    if not any((folder / name).is_file() for name in REPLACED for folder in (steps, steps / ORIGINALS)):
        require(steps.parent, "steps/train_sat.sh", "a Kaldi recipe")
    if _points_to(steps, _LINKS):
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
    if not _points_to(steps, _LINKS):
        if os.path.lexists(links) and not originals.is_symlink() and (links.is_symlink() or any(links.glob("[!.]*"))):
            raise not_ours_error(links)
        links.mkdir(exist_ok=True)
        _point(originals, os.path.join("..", os.readlink(steps)), links)
    for name in sorted(os.listdir(originals)):
        if not os.path.lexists(links / name):
            (links / name).symlink_to(f"{ORIGINALS}/{name}")
    _point(steps, _LINKS, links)


def _write_wrappers(steps: Path, flags: bytes) -> None:
    """Move the recipe's scripts into steps/.kaldi, unless that is a link, and give their names to wrappers."""
    originals = steps / ORIGINALS
    for name in REPLACED:
        script = steps / name
        if _points_to(script, f"{ORIGINALS}/{name}"):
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
                target.put(name, _from_template("wrapper.sh", name).replace(b"@FLAGS@", flags), executable=True)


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
    _remove_ours(steps)
    remove_if_empty(steps / ORIGINALS)


def _move(source: Path, target: Path, down: bool) -> None:
    """Move a script one folder down or up. A relative link is rewritten, so that it leads to the same file."""
    if source.is_symlink():
        leads_to = os.readlink(source)
        _point(target, os.path.join("..", leads_to) if down else leads_to.removeprefix("../"), target.parent)
        source.unlink()
    else:
        source.replace(target)


def _points_to(link: Path, target: str) -> bool:
    """Whether `link` is a symbolic link whose text is `target`."""
    return link.is_symlink() and os.readlink(link) == target


def _point(link: Path, target: str, scratch: Path) -> None:
    """Make `link` a symbolic link to `target`, replacing what was there by a rename from the folder `scratch`."""
    new = scratch / _NEW_LINK
    new.unlink(missing_ok=True)
    new.symlink_to(target)
    new.replace(link)


def _remove_ours(folder: Path) -> None:
    """Remove our links, our unedited files and the ledger from `folder`, and the folder too if that was all."""
    if not folder.is_dir():
        return
    for path in list(folder.iterdir()):
        if path.name.startswith(f"{LEDGER}-"):  # what a killed run was writing
            shutil.rmtree(path)
        elif path.name == _NEW_LINK or _points_to(path, f"{ORIGINALS}/{path.name}") or is_ours(path):
            path.unlink()
    (folder / LEDGER).unlink(missing_ok=True)
    originals = folder / ORIGINALS
    (originals if originals.is_symlink() else originals / _NEW_LINK).unlink(missing_ok=True)
    remove_if_empty(folder)

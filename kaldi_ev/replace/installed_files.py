"""Making and removing the links and files that install-steps puts into a recipe."""

import os
import shutil
from pathlib import Path

from kaldi_ev.files.ownership import LEDGER, is_ours
from kaldi_ev.files.paths import remove_if_empty
from kaldi_ev.replace.kaldi_scripts import ORIGINALS

_NEW_LINK = ".kaldi-ev.link"


def points_to(link: Path, target: str) -> bool:
    """Whether `link` is a symbolic link whose text is `target`."""
    return link.is_symlink() and os.readlink(link) == target


def point(link: Path, target: str, scratch: Path) -> None:
    """Make `link` a symbolic link to `target`, replacing what was there by a rename from the folder `scratch`."""
    new = scratch / _NEW_LINK
    new.unlink(missing_ok=True)
    new.symlink_to(target)
    new.replace(link)


def remove_ours(folder: Path) -> None:
    """Remove our links, our unedited files and the ledger from `folder`, and the folder too if that was all."""
    if not folder.is_dir():
        return
    for path in list(folder.iterdir()):
        if path.name.startswith(f"{LEDGER}-"):  # what a killed run was writing
            shutil.rmtree(path)
        elif path.name == _NEW_LINK or points_to(path, f"{ORIGINALS}/{path.name}") or is_ours(path):
            path.unlink()
    (folder / LEDGER).unlink(missing_ok=True)
    originals = folder / ORIGINALS
    (originals if originals.is_symlink() else originals / _NEW_LINK).unlink(missing_ok=True)
    remove_if_empty(folder)

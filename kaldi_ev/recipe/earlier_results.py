"""Saving what a recipe's own script is about to overwrite, unless an earlier run of ours wrote it."""

import logging
import os
import re
import shutil
from functools import partial
from pathlib import Path

from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder, back_up, digest
from kaldi_ev.recipe.installed_files import points_to

log = logging.getLogger(__name__)
RESULT_NAMES = re.compile(
    r"(final|\d+)\.(mdl|alimdl|occs)|(final|full)\.mat|tree|phones\.txt|num_jobs|\w+_opts|questions\.\w+"
    r"|fmllr\.basis|trans\.\d+|(ali|fsts|lat)\.\d+\.gz"
)


def _results_not_ours(target: Path, folder: OutputFolder) -> list[str]:
    """The names, from `target`, of the results and logs that no run of ours wrote."""
    paths = [*(path for path in target.iterdir() if RESULT_NAMES.fullmatch(path.name)), *target.glob("log/*.log")]
    names = (str(path.relative_to(target)) for path in paths if path.is_file() or path.is_symlink())
    return sorted(filter(folder.is_foreign, names))


def save(target: Path) -> Path | None:
    """Copy the results and logs in `target` that we did not write into a new folder of its backup, and return that.

    None if there are none. Results are the files named like RESULT_NAMES. They also stay where they are, since a later
    --stage needs them.
    """
    names = _results_not_ours(target, OutputFolder(target, Outputs())) if target.is_dir() else []
    return back_up(target, names, partial(shutil.copy2, follow_symlinks=False)) if names else None


def settle(target: Path, backup: Path | None) -> None:
    """After the script, record what it wrote into `target` as ours, and drop from `backup` what it did not change.

    `backup` is what `save` returned. It is removed if that leaves it empty, and otherwise a warning names it.
    """
    linked = _old_link_targets(target, backup) if backup else set()
    with Outputs() as outputs:
        folder = OutputFolder(target, outputs)
        for name in sorted(_results_not_ours(target, folder), key=lambda name: (target / name).is_symlink()):
            if not backup or not os.path.lexists(backup / name) or digest(backup / name) != digest(target / name):
                folder.record_as_ours(name)
            elif name not in linked and not _leads_to_a_copy(backup / name):
                (backup / name).unlink()
    for path in (backup / "log", backup, backup.parent) if backup else ():
        if path.is_dir() and not any(path.iterdir()):
            path.rmdir()
    if backup and backup.exists():
        log.warning("the earlier results that this run overwrote are in %s", backup)


def _old_link_targets(target: Path, backup: Path) -> set[str]:
    """The files that the backup must keep even if they are unchanged, because a link that did change led to them."""
    links = (path for path in backup.iterdir() if path.is_symlink())
    return {os.readlink(link) for link in links if not points_to(target / link.name, os.readlink(link))}


def _leads_to_a_copy(path: Path) -> bool:
    """Whether `path` is a link, such as final.mdl, to a file that stays in the backup with it."""
    return path.is_symlink() and "/" not in os.readlink(path) and path.exists()

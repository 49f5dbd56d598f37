"""Taking down the replacement that earlier releases made, all of which lay in one hidden folder:

.steps_ev/ev/            the scripts; steps_ev may point here
.steps_ev/steps/         what `steps` points to; its .kaldi points to the real steps
.steps_ev/link           what `steps` pointed to; or
.steps_ev/original/      `steps` itself, if it was a folder of this recipe's own
"""

import os
from collections.abc import Callable
from pathlib import Path

from kaldi_ev.files.ownership import set_aside
from kaldi_ev.recipe.installed_files import ORIGINALS, point, points_to, remove_if_empty, remove_ours

HOME = ".steps_ev"
STEPS, _SCRIPTS = f"{HOME}/steps", f"{HOME}/ev"


def undo(recipe: Path) -> bool:
    """Give the recipe its own `steps` back, and remove our files from .steps_ev, and any `steps_ev` link into that.

    Returns whether the old layout was in use. In a copy that was made with `cp -L` it is not: there `steps` is a folder
    with all that it needs. The user's files stay in .steps_ev, for `carry_over`.
    """
    steps, home = recipe / "steps", recipe / HOME
    if home.is_symlink() or not home.is_dir():
        return False
    in_use = points_to(steps, STEPS) or not os.path.lexists(steps)  # a kill may have come between two renames
    if in_use and (home / "original").is_dir():
        steps.unlink(missing_ok=True)
        (home / "original").rename(steps)
    elif in_use and (home / "link").is_file():
        point(steps, os.fsdecode((home / "link").read_bytes()), home)
    if points_to(recipe / "steps_ev", _SCRIPTS):
        (recipe / "steps_ev").unlink()
    for name in ("link", "new"):
        (home / name).unlink(missing_ok=True)
    for folder in (recipe / STEPS, recipe / _SCRIPTS, home):
        remove_ours(folder)
    return in_use


def carry_over(recipe: Path, skip: Callable[[Path], bool]) -> None:
    """Move the user's files from .steps_ev into `steps` and `steps_ev`, and remove the folders that this empties.

    Call it after `undo`, once the new layout is made: `steps_ev` must exist, and `steps` must not lead to Kaldi's
    shared folder. Hidden files stay, and so do those for which `skip` is true. A file in the way goes into the backup,
    but our own link to Kaldi's file is replaced.
    """
    for old, new in ((recipe / STEPS, recipe / "steps"), (recipe / _SCRIPTS, recipe / "steps_ev")):
        for path in sorted(old.iterdir()) if old.is_dir() else ():
            if path.name.startswith(".") or skip(path):
                continue
            if os.path.lexists(new / path.name) and not points_to(new / path.name, f"{ORIGINALS}/{path.name}"):
                set_aside(new, [path.name])
            (new / path.name).unlink(missing_ok=True)
            path.rename(new / path.name)
        remove_if_empty(old)
    remove_if_empty(recipe / HOME)

"""`kaldi-ev install-steps`: put our scripts into a recipe, or let them stand in for Kaldi's."""

import logging
from pathlib import Path

import click

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.replace import replacement
from kaldi_ev.usage import parsing as opt

log = logging.getLogger(__name__)


@opt.kaldi_command(
    opt.option("replace", False, bool, "Make the recipe's own calls of Kaldi's fMLLR and SAT steps use eigenvoices."),
    opt.option(
        "find-speakers",
        None,
        bool,
        "With --replace, make every replaced step find the speakers.  [default: as last set, or else false]",
    ),
    opt.option("dry-run", False, bool, "With --replace, say which scripts would be switched, and change nothing."),
    opt.option("undo", False, bool, "Undo --replace, and put the recipe's own scripts back. Models and results stay."),
    click.argument("recipe_dir", type=opt.PATH, default="."),
)
def command(recipe_dir: Path, replace: bool, undo: bool, dry_run: bool, find_speakers: bool | None) -> None:
    """Put our scripts into RECIPE_DIR/steps_ev, or switch the recipe to eigenvoices with --replace.

    RECIPE_DIR is the folder that has steps and run.sh. By default it is the current one.

    After an upgrade of kaldi_ev or Kaldi, run this command with no option. That renews steps_ev, and also any earlier
    --replace.

    --replace writes steps_ev too if there is none, and --undo then removes it. Both leave alone a steps_ev that was
    there before.
    """
    if not recipe_dir.is_dir():
        raise KaldiEvError(f"{recipe_dir} is not a folder")
    if replace and undo:
        raise KaldiEvError("--replace and --undo are opposites; give one")
    if find_speakers is not None and not replace:
        raise KaldiEvError("--find-speakers needs --replace; the scripts of steps_ev take it as an option")
    if dry_run and not replace:
        raise KaldiEvError("--dry-run needs --replace")
    if dry_run:
        for name in replacement.would_replace(recipe_dir):
            click.echo(f"{recipe_dir / 'steps' / name} would use eigenvoices")
        log.info("nothing was changed")
    elif undo:
        done = replacement.undo(recipe_dir)
        log.info("%s %s", recipe_dir / "steps", "has your own scripts again" if done else "was not replaced")
    elif replace:
        switched = replacement.replace(recipe_dir, find_speakers)
        log.info("these scripts of %s now use eigenvoices: %s", recipe_dir / "steps", ", ".join(switched) or "none")
    else:
        replacement.install(recipe_dir)
        log.info("wrote %s", recipe_dir / "steps_ev")

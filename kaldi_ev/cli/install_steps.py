from __future__ import annotations

import logging
from importlib.resources import files
from pathlib import Path

import click

from kaldi_ev.cli import options as opt
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.io.outputs import Outputs

log = logging.getLogger(__name__)


@opt.kaldi_command(click.argument("recipe_dir", type=opt.PATH, default="."))
def command(recipe_dir: Path) -> None:
    """Copy the recipe scripts into RECIPE_DIR/steps_ev. Run it again after an upgrade."""
    if not recipe_dir.is_dir():
        raise KaldiEvError(f"{recipe_dir} is not a folder")
    scripts = [item for item in (files("kaldi_ev") / "steps").iterdir() if item.name.endswith(".sh")]
    with Outputs() as outputs:
        for script in scripts:
            outputs.put(recipe_dir / "steps_ev" / script.name, script.read_bytes(), executable=True)
    log.info("wrote %s", recipe_dir / "steps_ev")

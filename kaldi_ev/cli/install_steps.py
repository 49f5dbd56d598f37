from __future__ import annotations

import logging
from importlib.resources import files
from pathlib import Path

import click

from kaldi_ev.cli import parsing as opt
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.io.outputs import Outputs
from kaldi_ev.io.ownership import Folder, digest

log = logging.getLogger(__name__)
_WITHOUT_LEDGER = {  # the scripts of release 0.1.0
    b"3aba755aaf486407ccbf5173ccf0aeed",
    b"c148ffdbcfd1d0ba4b0d4e5d9208c355",
    b"64265b7269f89b56c24f83084274a15e",
    b"ffc8b96144492205c2fcba249c39e24d",
}


@opt.kaldi_command(click.argument("recipe_dir", type=opt.PATH, default="."))
def command(recipe_dir: Path) -> None:
    """Copy the recipe scripts into RECIPE_DIR/steps_ev. Run it again after an upgrade."""
    if not recipe_dir.is_dir():
        raise KaldiEvError(f"{recipe_dir} is not a folder")
    scripts = [item for item in (files("kaldi_ev") / "steps").iterdir() if item.name.endswith(".sh")]
    with Outputs() as outputs:
        target = Folder(recipe_dir / "steps_ev", outputs)
        for script in scripts:
            target.put(script.name, script.read_bytes(), lambda path: digest(path) in _WITHOUT_LEDGER, executable=True)
    log.info("wrote %s", recipe_dir / "steps_ev")

from __future__ import annotations

from pathlib import Path

import click

from kaldi_ev.cli import options as opt
from kaldi_ev.evaluate import plots
from kaldi_ev.io import tensors
from kaldi_ev.io.dirs import SPEAKER_LABELS, require
from kaldi_ev.io.ev_file import EvFile
from kaldi_ev.io.outputs import Outputs
from kaldi_ev.io.text import read_pairs


@opt.kaldi_command(
    opt.option("data", opt.PATH, None, "Where spk2gender and spk2age are.  [default: the copies in EV_DIR]"),
    opt.arguments("ev_dir"),
    click.argument("out_dir", type=opt.PATH, required=False),
)
def command(ev_dir: Path, out_dir: Path | None, data: Path | None) -> None:
    """Write eigenvalues.png and speakers.png into OUT_DIR, or else EV_DIR. Of segments, the first is shown."""
    file = EvFile(require(ev_dir, "final.ev", "a directory made by kaldi-ev train"))
    with tensors.damage_reported(file.path):
        values, coordinates = file.arrays["plain.eigenvalues"][0], file.arrays["plain.coordinates"][:, 0]
        names = file.header["speakers"]
    labels = {}
    for name in SPEAKER_LABELS:
        if (path := (data or ev_dir) / name).exists():
            table = read_pairs(path)
            labels[name.removeprefix("spk2")] = [table.get(speaker) for speaker in names]
    pictures = {
        "eigenvalues.png": plots.eigenvalues(values),
        "speakers.png": plots.speakers(coordinates, labels),
    }
    with Outputs() as outputs:
        for name, picture in pictures.items():
            outputs.put((out_dir or ev_dir) / name, picture)
    for name in pictures:
        click.echo((out_dir or ev_dir) / name)

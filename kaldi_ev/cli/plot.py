"""`kaldi-ev plot`: draw a space's eigenvalues and training speakers."""

from pathlib import Path

import click

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.evaluate import plots
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.paths import present, require, require_folder
from kaldi_ev.files.text import read_pairs
from kaldi_ev.kaldi.data_dir import SPEAKER_LABELS
from kaldi_ev.store import tensors
from kaldi_ev.store.ev_file import EvFile
from kaldi_ev.usage import parsing as opt


@opt.kaldi_command(
    opt.option(
        "data",
        None,
        Path,
        "A data directory whose spk2gender and spk2age label the speakers.  [default: the copies in EV_DIR]",
    ),
    opt.arguments("ev_dir"),
    click.argument("out_dir", type=opt.PATH, required=False),
)
def command(ev_dir: Path, out_dir: Path | None, data: Path | None) -> None:
    """Draw the eigenvalues of EV_DIR's final.ev, and its training speakers on the first two eigenvoices.

    The pictures are eigenvalues.png and speakers.png, in OUT_DIR or else in EV_DIR. They show the space of the
    speaker-independent model. If that has several segments, they show the first.
    """
    file = EvFile(require(ev_dir, "final.ev", "a directory made by kaldi-ev train"))
    with tensors.damage_reported(file.path):
        values, coordinates = file.eigenvalues[0], file.coordinates[:, 0]
        names = file.header["speakers"]
    labels = {}
    if data:
        require_folder(data, "a data directory for --data")
    for name in SPEAKER_LABELS:
        if present(path := (data or ev_dir) / name):
            table = read_pairs(path)
            labels[name.removeprefix("spk2")] = [table.get(speaker) for speaker in names]
    if data and not any(any(values) for values in labels.values()):
        raise KaldiEvError(f"--data={data} has no {' or '.join(SPEAKER_LABELS)} for the training speakers of {ev_dir}")
    pictures = {"eigenvalues.png": plots.eigenvalues(values), "speakers.png": plots.speakers(coordinates, labels)}
    with Outputs() as outputs:
        target = OutputFolder(out_dir or ev_dir, outputs)
        for name, picture in pictures.items():
            target.put(name, picture)
    for name in pictures:
        click.echo((out_dir or ev_dir) / name)

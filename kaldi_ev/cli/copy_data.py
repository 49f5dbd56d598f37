"""`kaldi-ev copy-data`: check a data directory, and write a clean copy of its main lists."""

from pathlib import Path

import click

from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.kaldi.data_dir import DataDir, copy_data
from kaldi_ev.options import COUNT
from kaldi_ev.usage import parsing as opt


@opt.kaldi_command(
    opt.option("nj", 1, COUNT, "Fail if there are fewer speakers than this number of jobs."),
    opt.arguments("data_dir"),
    click.argument("copy_dir", type=opt.PATH, required=False),
)
def command(data_dir: Path, copy_dir: Path | None, nj: int) -> None:
    """Check DATA_DIR. If COPY_DIR is given, write its main lists there, sorted and with plain line ends.

    The main lists are utt2spk, spk2utt, feats.scp, cmvn.scp and text. No other file is copied. COPY_DIR may be DATA_DIR
    itself. The old versions of the lists that change then go into its folder .backup.

    The check reads only feats.scp and the lists of speakers, and no features. If spk2utt or feats.scp disagrees with
    utt2spk, that is at most a warning. The copy follows utt2spk, and leaves out features that have no speaker.
    """
    data = DataDir.load(data_dir)
    data.check_jobs(nj)
    if copy_dir:
        is_in_place = copy_dir.exists() and copy_dir.samefile(data_dir)
        with Outputs() as outputs:
            copy_data(data, OutputFolder(copy_dir, outputs, refuses=not is_in_place))

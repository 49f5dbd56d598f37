"""`kaldi-ev find-speakers`: write a data directory whose speakers are found from the speech."""

from collections import Counter
from pathlib import Path
from typing import Any

import click

from kaldi_ev.api.systems import System
from kaldi_ev.options import AudioOptions, JobOptions
from kaldi_ev.pipeline.finding import summary
from kaldi_ev.usage import parsing as opt


@opt.kaldi_command(
    opt.option("plot", False, bool, "Also draw the speakers, as NEW_DATA_DIR/speakers.png."),
    opt.options(AudioOptions),
    opt.options(JobOptions),
    opt.model_folder("ev_dir"),
    opt.arguments("speech", "new_data_dir"),
)
def command(ev_dir: Path, speech: Path, new_data_dir: Path, plot: bool, **values: Any) -> None:
    """Find the speakers of SPEECH from its sound, and write NEW_DATA_DIR with the same speech and those speakers.

    SPEECH is a data directory, with features or with only a wav.scp, or a folder of recordings. Any speakers that it
    names are not used. The command prints how many speakers it found, and their sizes.

    Kaldi needs utterances to sort as their speakers do, so each utterance's name gets its speaker's in front.
    NEW_DATA_DIR/utt2original has the old names. The new cmvn.scp is for the new speakers.
    """
    system = System.load(ev_dir, **vars(opt.pick(AudioOptions, values)))
    utt2spk = system.find_speakers(speech, new_data_dir, plot=plot, **vars(opt.pick(JobOptions, values)))
    click.echo(f"{summary(utt2spk)}\nutterances  speakers with so many")
    for size, count in sorted(Counter(Counter(utt2spk.values()).values()).items(), reverse=True):
        click.echo(f"{size:10}  {count}")

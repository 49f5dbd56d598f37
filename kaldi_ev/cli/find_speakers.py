"""`kaldi-ev find-speakers`: write a data directory whose speakers are found from the speech."""

import logging
from collections import Counter
from pathlib import Path
from typing import Any

import click

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.evaluate import plots
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.derived_data import ORIGINAL_NAMES, write_regrouped
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.options import JobOptions
from kaldi_ev.pipeline.feature_check import check_features
from kaldi_ev.pipeline.finding import FoundSpeakers, SpeakerFinder
from kaldi_ev.usage import parsing as opt

log = logging.getLogger(__name__)


@opt.kaldi_command(
    opt.option("plot", False, bool, "Also draw the speakers, as NEW_DATA_DIR/speakers.png."),
    opt.options(JobOptions),
    opt.model_folder("ev_dir"),
    opt.arguments("data_dir", "new_data_dir"),
)
def command(ev_dir: Path, data_dir: Path, new_data_dir: Path, plot: bool, **values: Any) -> None:
    """Find the speakers of DATA_DIR from its sound, and write NEW_DATA_DIR with the same speech and those speakers.

    The speakers that DATA_DIR names are not used. The command prints how many speakers it found, and their sizes.

    Kaldi needs utterances to sort as their speakers do, so each utterance's name gets its speaker's in front.
    NEW_DATA_DIR/utt2original has the old names. The new cmvn.scp is for the new speakers.
    """
    finder, data, tally = SpeakerFinder.load(ev_dir), DataDir.load(data_dir), UtteranceTally(values["max_skipped"])
    if new_data_dir.exists() and new_data_dir.samefile(data_dir):
        raise KaldiEvError(f"{new_data_dir} is the data directory itself; name a new one")
    has_data = any((new_data_dir / name).exists() for name in ("utt2spk", "feats.scp"))
    if has_data and not (new_data_dir / ORIGINAL_NAMES).exists():
        raise KaldiEvError(f"{new_data_dir} holds other data; name a new folder")
    check_features(data, ev_dir, finder.si_model.gmm)
    if plot:
        plots.require_matplotlib()
    with Outputs() as outputs:
        target = OutputFolder(new_data_dir, outputs)
        found = FoundSpeakers.among(data, finder.describe(data, tally, values["num_threads"]), finder.plda)
        if plot:
            speakers = [found.data.utt2spk[utt] for utt in found.data.order]
            target.put("speakers.png", plots.found_speakers(finder.plda.project(found.prints.vectors, 2), speakers))
        else:
            target.drop("speakers.png")
        write_regrouped(found.data, target)
    log.info("%s; wrote %s", tally, new_data_dir)
    click.echo(f"{found}\nutterances  speakers with so many")
    for size, count in Counter(found.sizes()).items():
        click.echo(f"{size:10}  {count}")

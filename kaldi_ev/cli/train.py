"""`kaldi-ev train`: build an eigenspace in one process."""

from pathlib import Path
from typing import Any

from kaldi_ev.api.systems import System
from kaldi_ev.options import JobOptions, SpaceOptions, TrainOptions
from kaldi_ev.spaces.build import check_options
from kaldi_ev.usage import parsing as opt
from kaldi_ev.usage.unused_options import warn_unused_in_training


@opt.kaldi_command(
    opt.options(SpaceOptions),
    opt.options(JobOptions),
    opt.arguments("data_dir", "lang_dir"),
    opt.model_folder("ali_dir"),
    opt.arguments("ev_dir"),
)
def command(data_dir: Path, lang_dir: Path, ali_dir: Path, ev_dir: Path, **values: Any) -> None:
    """Learn eigenvoices from the training speakers of DATA_DIR, whose alignments are in ALI_DIR.

    EV_DIR gets a copy of ALI_DIR's model, and the eigenvoices as final.ev. It may also be a directory that has this
    model already. Kaldi is not needed.
    """
    options = opt.pick(TrainOptions, values)
    check_options(options, bool(values["reference_models"]))
    warn_unused_in_training(options)
    System.train(data_dir, lang_dir, ali_dir, ev_dir, **values)

"""`kaldi-ev train`: build an eigenspace in one process."""

import logging
from pathlib import Path
from typing import Any

from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.options import JobOptions, SpaceOptions, TrainOptions
from kaldi_ev.pipeline.feature_check import check_features
from kaldi_ev.pipeline.training import TrainingDirs
from kaldi_ev.spaces.build import check_options
from kaldi_ev.usage import parsing as opt
from kaldi_ev.usage.unused_options import warn_unused_in_training
from kaldi_ev.util.threads import blas_threads

log = logging.getLogger(__name__)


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
    options, tally = opt.pick(TrainOptions, values), UtteranceTally(values["max_skipped"])
    check_options(options, bool(values["reference_models"]))
    warn_unused_in_training(options)
    data = DataDir.load(data_dir)
    training = TrainingDirs.load(lang_dir, ali_dir, options, values["phone_sets"])
    check_features(data, ali_dir, training.si_model.gmm)
    speakers = training.accumulate(data, options, tally, 1)
    with blas_threads(values["num_threads"]):
        eigenspace = training.write(ev_dir, speakers, options, values["reference_models"], data_dir)
    log.info("%s; wrote %s: %s", tally, ev_dir / "final.ev", eigenspace)

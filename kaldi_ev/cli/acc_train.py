"""`kaldi-ev acc-train`: one job's share of training."""

from pathlib import Path
from typing import Any

from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.options import COUNT, PER_SPEAKER_OPTIONS, JobOptions, TrainOptions
from kaldi_ev.pipeline.training import TrainingDirs
from kaldi_ev.usage import parsing as opt


@opt.kaldi_command(
    opt.option(
        "job", None, COUNT, "Look for the alignments in this job's archive first, which saves reading the others."
    ),
    opt.option(
        "feats", None, str, "An rspecifier of the speaker-independent features.  [default: made as for ALI_DIR's model]"
    ),
    opt.options(TrainOptions, *PER_SPEAKER_OPTIONS),
    opt.options(JobOptions),
    opt.arguments("data_dir", "lang_dir"),
    opt.model_folder("ali_dir"),
    opt.arguments("stats_wspecifier", kind=str),
)
def command(data_dir: Path, lang_dir: Path, ali_dir: Path, stats_wspecifier: str, **values: Any) -> None:
    """Write the training statistics of DATA_DIR's speakers.

    This is the part of `train` that can run in several jobs, and `est-space` is the rest. If you set an option below
    for how the space is built, give it to `est-space` too.
    """
    options, limits = opt.pick(TrainOptions, values), opt.pick(JobOptions, values)
    data, training = DataDir.load(data_dir, limits.max_skipped), TrainingDirs.load(lang_dir, ali_dir, TrainOptions())
    training.write_stats(data, options, stats_wspecifier, limits, values["job"], values["feats"])

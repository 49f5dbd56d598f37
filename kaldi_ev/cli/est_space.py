"""`kaldi-ev est-space`: fit a space to tables of statistics."""

import logging
from pathlib import Path
from typing import Any

import click

from kaldi_ev.options import JobOptions, SpaceOptions
from kaldi_ev.pipeline.training import TrainingDirs
from kaldi_ev.usage import parsing as opt
from kaldi_ev.usage.unused_options import warn_unused_in_training
from kaldi_ev.util.threads import blas_threads

log = logging.getLogger(__name__)


@opt.kaldi_command(
    opt.options(SpaceOptions),
    opt.option("data", None, Path, "The training data, for its features' options, and its labels for `plot`."),
    opt.options(JobOptions, "num_threads"),
    opt.arguments("lang_dir"),
    opt.model_folder("ali_dir"),
    opt.arguments("ev_dir"),
    click.argument("stats_rspecifiers", nargs=-1, required=True),
)
def command(lang_dir: Path, ali_dir: Path, ev_dir: Path, stats_rspecifiers: tuple[str, ...], **values: Any) -> None:
    """Fit the space to the tables that `acc-train` or `acc-stats` wrote, and write EV_DIR as `train` does.

    Each speaker must be in one table only. If a speaker is in several, join them first with `sum-stats`.

    --reference-iters is only recorded here. It takes effect in `acc-train`.
    """
    options = opt.pick(SpaceOptions, values)
    warn_unused_in_training(options)
    training = TrainingDirs.load(lang_dir, ali_dir, options, values["phone_sets"])
    speakers = training.read_stats(stats_rspecifiers)
    with blas_threads(values["num_threads"]):
        eigenspace = training.write(ev_dir, speakers, options, values["data"])
    log.info("wrote %s: %s", ev_dir / "final.ev", eigenspace)

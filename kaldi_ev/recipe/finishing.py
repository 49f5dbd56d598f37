"""Leaving final.ev in the directory that a recipe's own script has just written."""

from __future__ import annotations

import logging
import tempfile
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder, refuse_unless_marked
from kaldi_ev.kaldi.model_dir import count_jobs, load_models
from kaldi_ev.options import SpaceJobOptions
from kaldi_ev.recipe.job_runner import JobRunner
from kaldi_ev.recipe.space_jobs import AlignedSpeech, build_space
from kaldi_ev.recipe.step_outputs import link_space
from kaldi_ev.store.ev_file import MARK, EvFile

log = logging.getLogger(__name__)


def has_own_space(folder: Path) -> bool:
    """Whether `folder` has a final.ev that is of its models."""
    try:
        file, (independent, final) = EvFile(folder), load_models(folder)
        return file.fits(independent.gmm, final.gmm)
    except KaldiEvError:
        return False


def remove_outdated_space(target: Path) -> None:
    """Remove our final.ev if the model beside it has changed."""
    if not has_own_space(target):
        with Outputs() as outputs:
            OutputFolder(target, outputs, mark=MARK).drop("final.ev")


def copy_space(source: Path, target: Path) -> None:
    """Let the space follow the model that an aligning script has copied."""
    if has_own_space(source):
        refuse_unless_marked(target / "final.ev", MARK)
        with tempfile.TemporaryDirectory(prefix=".kaldi-ev-work", dir=target) as scratch, Outputs() as outputs:
            link_space(source / "final.ev", OutputFolder(target, outputs, mark=MARK), Path(scratch), new_model=True)


def add_space(
    target: Path, split: Path, lang: Path, features: str | None, cmd: str, options: SpaceJobOptions, threads: int
) -> None:
    """Build final.ev from the model, alignments and transforms in `target`."""
    refuse_unless_marked(target / "final.ev", MARK)
    log.info("building %s", target / "final.ev")
    model, independent = target / "final.mdl", target / "final.alimdl"
    transforms = f"{target}/trans.JOB" if (target / "trans.1").exists() else None
    models = model, independent if independent.exists() else model
    speech = AlignedSpeech(split, lang, *models, f"{target}/ali.JOB.gz", transforms, features)
    runner, fit_options = JobRunner(tuple(cmd.split()), count_jobs(target)), options.space_opts.split()
    if not build_space(speech, runner, target, f"{target}/log/ev", fit_options, options.max_speakers, None, threads):
        raise KaldiEvError("it needs two speakers with speech")

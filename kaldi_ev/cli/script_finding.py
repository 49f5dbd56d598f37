"""The commands of `kaldi-ev script` behind --find-speakers. They are private; recipe/found_jobs.py does the work."""

from pathlib import Path
from typing import Any

import click

from kaldi_ev.cli import parsing as opt
from kaldi_ev.options import JobOptions
from kaldi_ev.pipeline.finding import SpeakerFinder
from kaldi_ev.recipe.found_jobs import FindingInputs, FoundJobs
from kaldi_ev.recipe.found_transforms import FoundTransforms
from kaldi_ev.recipe.job_runner import JobRunner

_JOBS = click.IntRange(1)


@click.command()
@click.option("--cmd", required=True)
@click.option("--nj", type=_JOBS, required=True, help="The most jobs to give the speakers to.")
@click.option("--space", type=opt.PATH)
@click.option("--model", type=opt.PATH)
@click.option("--lang", type=opt.PATH)
@click.option("--alignments")
@opt.options(JobOptions, "num_threads")
@opt.arguments("split")
@click.argument("jobs", type=_JOBS)
@opt.arguments("system", "log_prefix", "folder")
def find_speakers(cmd: str, nj: int, log_prefix: Path, folder: Path, num_threads: int, **values: Any) -> None:
    """Find the speakers in the JOBS parts of SPLIT, write FOLDER/split with them, and print its number of jobs.

    The other inputs are those of FindingInputs. With --alignments, each job's become FOLDER/split/JOB/ali.ark.
    """
    found, inputs = FoundJobs(folder), opt.pick(FindingInputs, values)
    found.find(inputs, JobRunner(tuple(cmd.split()), nj), str(log_prefix), num_threads)
    if inputs.alignments:
        found.deal_alignments(inputs.alignments, inputs.jobs)
    click.echo(found.jobs)


@click.command()
@click.option("--job", type=_JOBS, required=True)
@opt.options(JobOptions, "num_threads")
@opt.arguments("system", "space", "model", "folder")
def describe_utterances(system: Path, space: Path, model: Path, folder: Path, job: int, num_threads: int) -> None:
    """One of the jobs of find-speakers: write the voiceprints of its part of the utterances into FOLDER."""
    FoundJobs(folder).describe(SpeakerFinder.load(system, space, model), job, num_threads)


@click.command()
@click.option("--nj", type=_JOBS, required=True)
@opt.arguments("system", "space", "model", "folder")
def group_utterances(system: Path, space: Path, model: Path, folder: Path, nj: int) -> None:
    """The last job of find-speakers: group the voiceprints in FOLDER, and write FOLDER/split."""
    FoundJobs(folder).group(SpeakerFinder.load(system, space, model), nj)


@click.command()
@opt.arguments("folder", "split")
@click.argument("jobs", type=_JOBS)
@opt.arguments("transforms", kind=str)
def fit_transforms(folder: Path, split: Path, jobs: int, transforms: str) -> None:
    """Write the found speakers' FOLDER/trans.JOB as the files TRANSFORMS, for the JOBS parts of the user's SPLIT."""
    FoundTransforms(FoundJobs(folder), split, jobs).to_user(f"{folder}/trans.JOB", f"ark:{transforms}")

"""`kaldi-ev job`: what a step gives the recipe's job runner to run."""

from pathlib import Path

import click

from kaldi_ev.jobs.runner import run_job


@click.command()
@click.argument("task", type=click.Path(exists=True, path_type=Path))
@click.argument("number", type=int)
def command(task: Path, number: int) -> None:
    """Run the job with this NUMBER of the TASK that a step has left in its work folder."""
    run_job(task, number)

"""`kaldi-ev step`: what the stubs in steps_ev run."""

import importlib

import click

from kaldi_ev.cli.main import log_as
from kaldi_ev.replace.kaldi_scripts import OWN


def run_step(script: str, name: str, words: list[str]) -> int:
    """Run the step of the `script` of steps_ev on its command line `words`, under this `name` in messages."""
    log_as(name)
    step = getattr(importlib.import_module(f"kaldi_ev.steps.{OWN[script]}"), script.removesuffix(".sh"))
    with step.make_context(name, list(words), help_option_names=["-h", "--help"], max_content_width=110) as context:
        click.echo(" ".join([name, *words]))
        return step.invoke(context) or 0


@click.command(context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False})
@click.argument("script", type=click.Choice(list(OWN)))
@click.argument("words", nargs=-1)
def command(script: str, words: tuple[str, ...]) -> int:
    """Run the SCRIPT of steps_ev on the command line WORDS."""
    return run_step(script, f"steps_ev/{script}", list(words))

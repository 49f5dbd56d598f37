"""The Python half of the recipe scripts. It is private: they are installed and upgraded together."""

from __future__ import annotations

import logging
import os
import sys
from pathlib import Path

import click

from kaldi_ev.cli import parsing as opt
from kaldi_ev.options import (
    FOR_SCRIPTS,
    declared,
    in_shell,
)


@click.group()
def command() -> None:
    """For the scripts in steps_ev alone."""


@command.command()
@click.argument("groups", nargs=-1, type=click.Choice(list(FOR_SCRIPTS)))
def options(groups: tuple[str, ...]) -> None:
    """Print each option's group, name, default and help, with a bar between them."""
    for group in groups:
        for each in (each for cls in FOR_SCRIPTS[group] for each in declared(cls)):
            choices = f" One of {', '.join(map(str, each.kind))}." if type(each.kind) is tuple else ""
            click.echo(f"{group}|{each.name}|{in_shell(each.default)}|{each.help}{choices}")


@command.command()
@opt.arguments("path")
@click.argument("defaults", nargs=-1)
def config(path: Path, defaults: tuple[str, ...]) -> None:
    """Given the options as name=value, print what the file PATH sets and exports, each field ended by NUL."""
    from kaldi_ev.io.config import read_config

    options = dict(item.split("=", 1) for item in defaults)
    found = read_config(path, {name.replace("_", "-"): value for name, value in options.items()})
    rows = [("export", name, value) for name, value in found.exports.items() if name not in options]
    rows += [
        ("option", name, found.settings[key]) for name in options if (key := name.replace("_", "-")) in found.settings
    ]
    sys.stdout.buffer.write(b"".join(os.fsencode(word) + b"\0" for row in [*rows, ("end", "", "")] for word in row))


_target = opt.together(
    click.option("--model", type=opt.PATH, help="The model directory that TARGET is to hold a copy of."),
    click.option("--phones", type=opt.PATH, help="The phones.txt to go with it."),
    click.argument("step", type=click.Choice(["train", "align", "decode"])),
)


@command.command()
@_target
@click.option("--nj", type=click.IntRange(1), help="Without it, as many as made the alignments of --model.")
@click.option("--words", type=opt.PATH, help="The words.txt that the transcripts should fit.")
@opt.arguments("data_dir", "target")
def check(
    step: str, data_dir: Path, target: Path, model: Path | None, phones: Path | None, nj: int | None, words: Path | None
) -> None:
    """Refuse or warn before anything is written, and print the number of jobs."""
    from kaldi_ev.asr import recipe
    from kaldi_ev.io.data_dir import DataDir
    from kaldi_ev.io.model_dir import count_jobs

    data = DataDir.load(data_dir)
    jobs = nj or min(count_jobs(model or target), len(data.speakers()))
    data.check_jobs(jobs)
    recipe.check_target(step, target, model, phones)
    if words:
        recipe.check_text(data, words)
    click.echo(jobs)


@command.command()
@click.option("--text", type=click.Choice(["align", "score", "none"]), help="What the transcripts are needed for.")
@opt.arguments("data_dir", "work")
def copy(data_dir: Path, work: Path, text: str) -> None:
    """Write a clean copy of the data into WORK. `check` has given the warnings."""
    from kaldi_ev.asr import recipe
    from kaldi_ev.io.data_dir import DataDir

    logging.getLogger("kaldi_ev").setLevel(logging.ERROR)
    data = DataDir.load(data_dir)
    recipe.copy_for_jobs(data, work / "data", text == "align")
    if text == "score":
        recipe.copy_for_scoring(data, work / "score")


@command.command()
@_target
@click.option("--nj", type=click.IntRange(1), required=True)
@opt.arguments("work", "target")
@click.argument("patterns", nargs=-1)
def publish(
    step: str, work: Path, target: Path, patterns: tuple[str, ...], model: Path | None, phones: Path | None, nj: int
) -> None:
    """Move the jobs' files, PATTERNS with JOB for the number, from WORK into TARGET."""
    from kaldi_ev.asr import recipe

    recipe.publish(step, work, target, nj, patterns, model, phones)

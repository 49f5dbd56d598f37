"""The Python half of the recipe scripts.

It is private. But recipes hold copies of the scripts of earlier releases, so what those call must go on working.
"""

from __future__ import annotations

import importlib
import logging
import os
import sys
from pathlib import Path
from typing import Any

import click

from kaldi_ev.cli import parsing as opt
from kaldi_ev.options import (
    FOR_SCRIPTS,
    JobOptions,
    SpaceJobOptions,
    declared,
    in_shell,
)

# These load NumPy, which the quick commands below must not wait for.
_IN_OTHER_MODULES = {
    "begin": ("script_hooks", "begin"),
    "exchange": ("script_hooks", "exchange"),
    "finish": ("script_hooks", "finish"),
    "update-transforms": ("update_transforms", "command"),
}


class _Commands(click.Group):
    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _IN_OTHER_MODULES:
            return super().get_command(ctx, cmd_name)
        module, name = _IN_OTHER_MODULES[cmd_name]
        return getattr(importlib.import_module(f"kaldi_ev.cli.{module}"), name)


@click.group(cls=_Commands)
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
    from kaldi_ev.files.config import read_config

    options = dict(item.split("=", 1) for item in defaults)
    found = read_config(path, {name.replace("_", "-"): value for name, value in options.items()})
    rows = [("export", name, value) for name, value in found.exports.items() if name not in options]
    rows += [
        ("option", name, found.settings[key]) for name in options if (key := name.replace("_", "-")) in found.settings
    ]
    sys.stdout.buffer.write(b"".join(os.fsencode(word) + b"\0" for row in [*rows, ("end", "", "")] for word in row))


_target = opt.together(
    click.option("--model", type=opt.ModelFolder(), help="The model directory that PATH is to hold a copy of."),
    click.option("--phones", type=opt.PATH, help="The phones.txt to go with it."),
    click.option("--replacing", type=bool, default=False),
    click.argument("step", type=click.Choice(["train", "sat", "align", "decode"])),
    opt.arguments("path"),
)
_MODEL_OPTIONS = ("graph", "alignment_model", "adapt_model", "final_model")


@command.command()
@_target
@click.option("--nj", type=click.IntRange(1), help="Without it, as many as made the alignments of --model.")
@click.option("--words", type=opt.PATH, help="The words.txt that the transcripts should fit.")
@click.option("--system", type=opt.ModelFolder(), help="The model directory to adapt.")
@click.option("--method", default="auto")
@opt.together(*(click.option(f"--{name.replace('_', '-')}", type=opt.PATH) for name in _MODEL_OPTIONS))
@opt.arguments("data_dir")
def check(data_dir: Path, nj: int | None, words: Path | None, system: Path | None, method: str, **values: Any) -> None:
    """Refuse or warn before anything is written. Print the number of jobs and the choice of models, between bars."""
    from kaldi_ev.kaldi.data_dir import DataDir
    from kaldi_ev.kaldi.mfa_features import check_features_for
    from kaldi_ev.kaldi.model_dir import check_phones, count_jobs
    from kaldi_ev.recipe.job_data import check_text
    from kaldi_ev.recipe.model_choice import choose_models
    from kaldi_ev.recipe.step_outputs import StepDirectory

    target, data, choice = opt.pick(StepDirectory, values), DataDir.load(data_dir), "|||"
    jobs = nj or min(count_jobs(target.model or target.path), len(data.speakers()))
    data.check_jobs(jobs)
    if system:
        lenient = target.replacing or target.step != "decode"  # the others can build a space
        found = choose_models(system, method, lenient, *(values[name] for name in _MODEL_OPTIONS))
        choice = f"{found.space or ''}|{found.adapt_model}|{found.final}|{in_shell(found.uses_space)}"
    target.check()
    if system:
        check_features_for(system, data_dir)
    if system and target.phones:
        check_phones(target.phones.parent, system)
    if words:
        check_text(data, words)
    click.echo(f"{jobs}|{choice}")


@command.command()
@click.option("--nj", type=click.IntRange(1), help="Split the copy too, as DATA_DIR is split.")
@click.option("--leave-split", type=bool, default=False, help="Split DATA_DIR first, if Kaldi's scripts would.")
@click.option("--text", type=click.Choice(["align", "score", "none"]), help="What the transcripts are needed for.")
@opt.arguments("data_dir", "work")
def copy(data_dir: Path, work: Path, text: str, nj: int | None, leave_split: bool) -> None:
    """Write a clean copy of the data into WORK. `check` has given the warnings."""
    from kaldi_ev.kaldi.data_dir import DataDir
    from kaldi_ev.recipe import job_data, splits

    logging.getLogger("kaldi_ev").setLevel(logging.ERROR)
    data = DataDir.load(data_dir)
    job_data.copy_for_jobs(data, work / "data", text == "align")
    logging.getLogger("kaldi_ev").setLevel(logging.INFO)
    if nj:
        splits.split_copy(data, work / "data", nj, leave_split)
    if text == "score":
        job_data.copy_for_scoring(data, work / "score")


@command.command()
@_target
@click.option("--nj", type=click.IntRange(1), required=True)
@click.option("--space", type=opt.PATH, help="The final.ev to go with --model.")
@opt.arguments("work")
@click.argument("patterns", nargs=-1)
def publish(work: Path, patterns: tuple[str, ...], nj: int, space: Path | None, **values: Any) -> None:
    """Move the jobs' files, PATTERNS with JOB for the number, or else a whole trained system, from WORK into PATH."""
    from kaldi_ev.recipe.step_outputs import StepDirectory

    target = opt.pick(StepDirectory, values)
    if patterns:
        target.publish(work, nj, patterns, space)
    else:
        target.publish_training(work)


@command.command()
@opt.model_folder("model")
@opt.arguments("path")
def translate(model: Path, path: Path) -> None:
    """Make PATH a model directory of Kaldi's from MODEL, a zip or a folder of the Montreal Forced Aligner's."""
    from kaldi_ev.files.outputs import Outputs
    from kaldi_ev.files.ownership import OutputFolder, never
    from kaldi_ev.kaldi.model_dir import copy_model_dir

    with Outputs() as outputs:
        copy_model_dir(model, OutputFolder(path, outputs), never)


@command.command(name="drop-stats")
@opt.arguments("path")
def drop_stats(path: Path) -> None:
    """Remove the jobs' statistics from PATH."""
    from kaldi_ev.recipe.step_outputs import StepDirectory

    StepDirectory("train", path).drop_stats()


@command.command(name="private-copy")
@opt.arguments("path")
@click.argument("arguments", nargs=-1)
def private_copy(path: Path, arguments: tuple[str, ...]) -> None:
    """Print the bash that runs the recipe's script PATH on ARGUMENTS, with eigenvoices."""
    from kaldi_ev.recipe.private_copy import private_copy

    sys.stdout.write(private_copy(path, arguments))


@command.command(name="build-space")
@opt.options(SpaceJobOptions)
@opt.options(JobOptions, "num_threads")
@click.option("--cmd", required=True)
@click.option("--nj", type=click.IntRange(1), required=True)
@opt.arguments("split", "lang", "model", "alignment_model", "alignments", "log_prefix", "target")
def build_space(cmd: str, nj: int, alignments: Path, log_prefix: Path, target: Path, **values: Any) -> None:
    """Write TARGET/final.ev, unless there are not two speakers. ALIGNMENTS has JOB in its name."""
    from kaldi_ev.recipe.job_runner import JobRunner
    from kaldi_ev.recipe.space_jobs import AlignedSpeech, build_space

    speech = AlignedSpeech(values["split"], values["lang"], values["model"], values["alignment_model"], str(alignments))
    fit_options, sizes = values["space_opts"].split(), (values["max_speakers"], None, values["num_threads"])
    build_space(speech, JobRunner(tuple(cmd.split()), nj), target, str(log_prefix), fit_options, *sizes)


@command.command(name="mfa-inputs")
@opt.model_folder("model")
@opt.arguments("dictionary", "data_dir", "path")
def mfa_inputs(model: Path, dictionary: Path, data_dir: Path, path: Path) -> None:
    """Write PATH/conf and PATH/dict for a model of the Montreal Forced Aligner. Print prepare_lang.sh's options."""
    from kaldi_ev.recipe.mfa_inputs import write_inputs

    click.echo(" ".join(write_inputs(model, dictionary, data_dir, path)))

"""`kaldi-ev script`: the commands by which the recipe scripts call kaldi_ev/recipe.

It is private. But recipes hold copies of the scripts of earlier releases, so what those call must go on working.
A command imports what it needs when it runs, so that the quick ones do not wait for NumPy.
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
from kaldi_ev.options import JobOptions, SpaceJobOptions
from kaldi_ev.recipe import script_options
from kaldi_ev.recipe.kaldi_scripts import Step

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


def _print(text: str) -> None:
    """Write to stdout, with names in the bytes that they came in."""
    sys.stdout.buffer.write(os.fsencode(text))


def _by_name(settings: tuple[str, ...]) -> dict[str, str]:
    return dict(setting.split("=", 1) for setting in settings)


@click.group(cls=_Commands)
@click.option("--caller", help="The script in whose name warnings and errors are given.")
def command(caller: str | None) -> None:
    """For the scripts in steps_ev alone."""
    click.get_current_context().obj = caller
    if caller:
        style = logging.Formatter(caller.replace("%", "%%") + ": %(levelname)s: %(message)s")
        logging.getLogger("kaldi_ev").handlers[0].setFormatter(style)


_declarations = click.option("--declare", multiple=True, help="An option as group|name|default|help, or a group.")


@command.command()
@_declarations
@click.option("--print", "form", type=click.Choice(["rows", "help", "defaults"]), default="rows")
@click.argument("groups", nargs=-1)
def options(declare: tuple[str, ...], form: str, groups: tuple[str, ...]) -> None:
    """Print a script's options as rows of group|name|default|help, as its --help, or as bash that sets defaults."""
    table = script_options.option_table([*declare, *groups])
    if form == "rows":
        _print("".join("|".join(option) + "\n" for option in table.values()))
    else:
        _print(script_options.help_text(table) if form == "help" else script_options.default_assignments(table))


@command.command(name="read-options")
@_declarations
@click.option("--current", multiple=True, help="An option's value so far, as name=value.")
@click.argument("words", nargs=-1)
@click.pass_obj
def read_options(caller: str, declare: tuple[str, ...], current: tuple[str, ...], words: tuple[str, ...]) -> None:
    """Print bash that sets a script's options and arguments from its command line, WORDS."""
    _print(script_options.read_options(script_options.option_table(declare), _by_name(current), words, caller))


@command.command()
@opt.arguments("path")
@click.argument("current", nargs=-1)
def config(path: Path, current: tuple[str, ...]) -> None:
    """For earlier releases' scripts. Print what the file PATH sets and exports, each field ended by NUL."""
    settings, exports = script_options.config_settings(path, _by_name(current))
    rows = [*(("export", *item) for item in exports.items()), *(("option", *item) for item in settings.items())]
    _print("".join(f"{word}\0" for row in [*rows, ("end", "", "")] for word in row))


@command.command(name="clear-logs")
@click.argument("patterns", type=opt.PATH, nargs=-1)
def clear_logs(patterns: tuple[Path, ...]) -> None:
    """Remove our earlier logs, PATTERNS with JOB for any number, and move anybody else's into the backup."""
    from kaldi_ev.recipe import job_logs

    job_logs.clear_logs(patterns)


@command.command(name="check-logs")
@click.option("--nj", type=click.IntRange(1), required=True)
@opt.options(JobOptions, "max_skipped")
@click.option("--quiet", type=bool, default=False, help="Give no warnings.")
@click.argument("pattern")
@opt.arguments("data_dir")
@click.argument("programs", nargs=-1)
def check_logs(pattern: str, nj: int, data_dir: Path, programs: list[str], max_skipped: float, quiet: bool) -> None:
    """Fail if the logs, PATTERN with JOB, say that one of the PROGRAMS skipped too much of DATA_DIR."""
    from kaldi_ev.recipe import job_logs

    job_logs.check_logs(pattern, nj, data_dir, programs, max_skipped, quiet)


_target = opt.together(
    click.option("--model", type=opt.ModelFolder(), help="The model directory that PATH is to hold a copy of."),
    click.option("--phones", type=opt.PATH, help="The phones.txt to go with it."),
    click.option("--replacing", type=bool, default=False),
    click.argument("step", type=Step),
    opt.arguments("path"),
)


def _plain_options(*names: str, **settings: Any) -> opt.Decorator:
    return opt.together(*(click.option(f"--{name}", **settings) for name in names))


@command.command()
@_target
@click.option("--nj", type=click.IntRange(1), help="Without it, as many as made the alignments of --model.")
@click.option("--words", type=opt.PATH, help="The words.txt that the transcripts should fit.")
@click.option("--system", type=opt.ModelFolder(), help="The model directory to adapt.")
@click.option("--method", default="auto")
@_plain_options("graph", "alignment-model", "adapt-model", "final-model", type=opt.PATH)
@click.option("--plan", is_flag=True, help="Print the step's plan too. The options below are for that.")
@_plain_options("use-graphs", "fast", "one-pass", "incremental", "quick-first-pass", type=bool)
@_plain_options("reestimate", "num-iters")
@_plain_options("first-search", "search", nargs=3, metavar="BEAM MAX_ACTIVE LATTICE_BEAM")
@opt.arguments("data_dir")
def check(data_dir: Path, **values: Any) -> None:
    """Refuse or warn before anything is written. Print the fields that recipe/step_plans.py describes, between bars."""
    from kaldi_ev.recipe.model_choice import GivenModels
    from kaldi_ev.recipe.step_outputs import StepDirectory
    from kaldi_ev.recipe.step_plans import StepOptions, check_step

    models = opt.pick(GivenModels, values) if values["system"] else None
    _print(check_step(opt.pick(StepDirectory, values), data_dir, models, opt.pick(StepOptions, values)))


@command.command()
@click.option("--nj", type=click.IntRange(1), help="Split the copy too, as DATA_DIR is split.")
@click.option("--leave-split", type=bool, default=False, help="Split DATA_DIR first, if Kaldi's scripts would.")
@click.option("--text", type=click.Choice(["align", "score", "none"]), default="none", help="The use of the text.")
@opt.arguments("data_dir", "work")
def copy(data_dir: Path, work: Path, text: str, nj: int | None, leave_split: bool) -> None:
    """Write a clean copy of the data into WORK. `check` has given the warnings."""
    from kaldi_ev.recipe.job_data import TextUse, prepare_data

    prepare_data(data_dir, work, TextUse(text), nj, leave_split)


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

    StepDirectory(Step.TRAIN, path).drop_stats()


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
@opt.arguments("split", "lang", "model", "si_model", "alignments", "log_prefix", "target")
def build_space(cmd: str, nj: int, alignments: Path, log_prefix: Path, target: Path, **values: Any) -> None:
    """Write TARGET/final.ev, unless there are not two speakers. ALIGNMENTS has JOB in its name."""
    from kaldi_ev.recipe.job_runner import JobRunner
    from kaldi_ev.recipe.space_jobs import AlignedSpeech, build_space

    speech = AlignedSpeech(values["split"], values["lang"], values["model"], values["si_model"], str(alignments))
    fit_options, sizes = values["space_opts"].split(), (values["max_speakers"], None, values["num_threads"])
    build_space(speech, JobRunner(tuple(cmd.split()), nj), target, str(log_prefix), fit_options, *sizes)


@command.command(name="mfa-inputs")
@opt.model_folder("model")
@opt.arguments("dictionary", "data_dir", "path")
def mfa_inputs(model: Path, dictionary: Path, data_dir: Path, path: Path) -> None:
    """Write PATH/conf and PATH/dict for a model of the Montreal Forced Aligner. Print prepare_lang.sh's options."""
    from kaldi_ev.recipe.mfa_inputs import write_inputs

    click.echo(" ".join(write_inputs(model, dictionary, data_dir, path)))

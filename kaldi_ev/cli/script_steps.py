"""The commands of `kaldi-ev script` that read or write a step's data, models and results. They are private."""

import os
from pathlib import Path
from typing import Any

import click

from kaldi_ev.cli import parsing as opt
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder, never
from kaldi_ev.kaldi.model_dir import copy_model_dir
from kaldi_ev.options import JobOptions, SpaceJobOptions
from kaldi_ev.recipe import space_jobs
from kaldi_ev.recipe.job_data import TextUse, prepare_data
from kaldi_ev.recipe.job_runner import JobRunner
from kaldi_ev.recipe.kaldi_scripts import Step
from kaldi_ev.recipe.mfa_dropped import report_dropped
from kaldi_ev.recipe.mfa_inputs import write_inputs
from kaldi_ev.recipe.model_choice import GivenModels
from kaldi_ev.recipe.step_outputs import StepDirectory
from kaldi_ev.recipe.step_plans import StepOptions, check_step

_target = opt.together(
    click.option("--model", type=opt.ModelFolder(), help="The model directory that PATH is to hold a copy of."),
    click.option("--phones", type=opt.PATH, help="The phones.txt to go with it."),
    click.option("--replacing", type=bool, default=False),
    click.argument("step", type=Step),
    opt.arguments("path"),
)


def _plain_options(*names: str, **settings: Any) -> opt.Decorator:
    return opt.together(*(click.option(f"--{name}", **settings) for name in names))


@click.command()
@_target
@click.option("--nj", type=click.IntRange(1), help="Without it, as many as made the alignments of --model.")
@click.option("--words", type=opt.PATH, help="The words.txt that the transcripts should fit.")
@click.option("--system", type=opt.ModelFolder(), help="The model directory to adapt.")
@click.option("--method", default="auto")
@_plain_options("graph", "alignment-model", "adapt-model", "final-model", type=opt.PATH)
@click.option("--plan", is_flag=True, help="Print the step's plan too. The options below are for that.")
@_plain_options("use-graphs", "fast", "one-pass", "incremental", "quick-first-pass", "find-speakers", type=bool)
@_plain_options("reestimate", "fmllr-update-type")
@_plain_options("first-search", "search", nargs=3, metavar="BEAM MAX_ACTIVE LATTICE_BEAM")
@opt.arguments("data_dir")
def check(data_dir: Path, **values: Any) -> None:
    """Check a STEP's data, models and output directory PATH, and print what its script is to do. Nothing is written.

    Bad inputs are an error or a warning. The line has these fields between bars: the number of jobs, final.ev, the
    model to adapt, the final model's use, whether the method uses a space, and with --plan those of the plan in
    recipe/step_plans.py.
    """
    models = opt.pick(GivenModels, values) if values["system"] else None
    line = check_step(opt.pick(StepDirectory, values), data_dir, models, opt.pick(StepOptions, values))
    click.echo(os.fsencode(line))


@click.command()
@click.option("--nj", type=click.IntRange(1), help="Split the copy too, as DATA_DIR is split.")
@click.option("--leave-split", type=bool, default=False, help="Split DATA_DIR first, if Kaldi's scripts would.")
@click.option("--text", type=click.Choice(["align", "score", "none"]), default="none", help="The use of the text.")
@opt.arguments("data_dir", "work")
def copy(data_dir: Path, work: Path, text: str, nj: int | None, leave_split: bool) -> None:
    """Write a clean copy of DATA_DIR's lists into WORK/data, split for --nj jobs. `check` has warned of their faults.

    --text=align copies the transcripts too. --text=score writes a twin of DATA_DIR under WORK/score, if Kaldi's scorer
    would misread them.
    """
    prepare_data(data_dir, work, TextUse(text), nj, leave_split)


@click.command()
@_target
@click.option("--nj", type=click.IntRange(1), required=True)
@click.option("--space", type=opt.PATH, help="The final.ev to go with --model.")
@opt.arguments("work")
@click.argument("patterns", nargs=-1)
def publish(work: Path, patterns: tuple[str, ...], nj: int, space: Path | None, **values: Any) -> None:
    """Move a STEP's results from the scratch folder WORK into its output directory PATH.

    With PATTERNS, which have JOB for the number, those are the jobs' files, and --model is copied there too. With none,
    WORK holds a whole trained system. Outdated files of ours are removed, and the user's go into the backup.
    """
    target = opt.pick(StepDirectory, values)
    if patterns:
        target.publish(work, nj, patterns, space)
    else:
        target.publish_training(work)


@click.command()
@opt.model_folder("model")
@opt.arguments("path")
def translate(model: Path, path: Path) -> None:
    """Make PATH a Kaldi model directory from MODEL, a zip or a folder of the Montreal Forced Aligner's.

    The model is copied, and the settings of its features become Kaldi's files of options.
    """
    with Outputs() as outputs:
        copy_model_dir(model, OutputFolder(path, outputs), never)


@click.command()
@opt.arguments("path")
def drop_stats(path: Path) -> None:
    """Remove the files stats.JOB that our jobs wrote into the folder PATH. Anybody else's stay."""
    StepDirectory(Step.TRAIN, path).drop_stats()


@click.command()
@opt.options(SpaceJobOptions)
@opt.options(JobOptions, "num_threads")
@click.option("--cmd", required=True)
@click.option("--nj", type=click.IntRange(1), required=True)
@opt.arguments("split", "lang", "model", "si_model", "alignments", "log_prefix", "target")
def build_space(cmd: str, nj: int, alignments: Path, log_prefix: Path, target: Path, **values: Any) -> None:
    """Build TARGET/final.ev for MODEL by --nj jobs of --cmd. With under two speakers it writes none, yet succeeds.

    SPLIT is the split data directory, and ALIGNMENTS the path of its archives, with JOB. SI_MODEL is final.alimdl, or
    MODEL again. The logs' paths start with LOG_PREFIX.
    """
    speech = opt.pick(space_jobs.AlignedSpeech, values | {"alignments": str(alignments)})
    runner, options = JobRunner(tuple(cmd.split()), nj), opt.pick(SpaceJobOptions, values)
    space_jobs.build_space(speech, runner, target, str(log_prefix), options, values["num_threads"])


@click.command()
@opt.model_folder("model")
@opt.arguments("dictionary", "data_dir", "path")
def mfa_inputs(model: Path, dictionary: Path, data_dir: Path, path: Path) -> None:
    """Write PATH/conf and PATH/dict for MODEL, of the Montreal Forced Aligner, and print prepare_lang.sh's options.

    conf has the options of the features. dict is a Kaldi dictionary directory from the aligner's DICTIONARY, with the
    spellings that DATA_DIR/text has. PATH/text has the aligner's words, and PATH/unknown_words.txt the unknown ones.
    """
    click.echo(" ".join(write_inputs(model, dictionary, data_dir, path)))


@click.command()
@opt.arguments("path")
def mfa_dropped(path: Path) -> None:
    """Name each utterance of PATH/data that got no features, with its cause, and list them in PATH/dropped.txt."""
    report_dropped(path)

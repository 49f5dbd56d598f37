"""The commands that steps/hooks.sh calls from within a recipe's own script. They are private."""

import contextlib
import logging
import os
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from kaldi_ev.cli import est_space
from kaldi_ev.cli import parsing as opt
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.methods.chain import Chain
from kaldi_ev.options import AdaptOptions, JobOptions, SpaceJobOptions, SpeakerOptions, TrainOptions, declared, in_shell
from kaldi_ev.recipe import finishing
from kaldi_ev.recipe.exchange import estimate, estimate_for_found
from kaldi_ev.recipe.fmllr_job import FmllrJob
from kaldi_ev.recipe.found_in_script import ScriptSpeakers
from kaldi_ev.recipe.kaldi_scripts import REPLACED, Role
from kaldi_ev.spaces.build import check_options

log = logging.getLogger(__name__)
DECLINED = 75  # the exit status that lets the script run its own job

_hook = opt.together(
    click.command(),
    click.option("--script", type=click.Choice(list(REPLACED))),
    click.option("--lang", type=opt.PATH),
    click.option("--split", type=opt.PATH),
    opt.options(SpaceJobOptions),
    click.option("--ali-dir", type=opt.PATH, help="The directory that a training script starts from."),
    opt.options(SpeakerOptions),
    opt.options(JobOptions),
    opt.options(AdaptOptions),
    opt.arguments("target"),
)


def _given(name: str) -> bool:
    """Whether that option was on the command line."""
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


@_hook
def begin(script: str, target: Path, **values: Any) -> None:
    """Before the recipe's script writes TARGET: refuse a bad --method or --space-opts, and back up others' results.

    Only results and logs that no run of ours wrote are backed up, and none for get_fmllr_basis.sh or within
    train_sat_ev.sh. It prints a note of TARGET's state, which is to be given to `finish` as --begun.
    """
    Chain.parse(values["method"])
    fit = est_space.command.make_context("--space-opts", [*values["space_opts"].split(), "lang", "ali", "ev", "stats"])
    check_options(opt.pick(TrainOptions, fit.params), bool(fit.params["reference_models"]))
    click.echo(finishing.begin(REPLACED[script].role, target))


@opt.arguments("data_dir")
@_hook
def stand_ins(target: Path, data_dir: Path, ali_dir: Path, find_speakers: bool, **_values: Any) -> None:
    """Print the data and the alignment directory that train_sat.sh is to use, a line each.

    They are DATA_DIR and --ali-dir, unless --find-speakers needs stand-ins. A fault in those is left to the script.
    """
    folders = data_dir, ali_dir
    with contextlib.suppress(KaldiEvError, OSError):
        folders = ScriptSpeakers(target).stand_ins(data_dir, ali_dir) if find_speakers else folders
    click.echo(os.fsencode("\n".join(map(str, folders))))


@click.option("--nj", type=click.IntRange(1))
@opt.arguments("data_dir")
@_hook
def stand_in_data(target: Path, data_dir: Path, nj: int, find_speakers: bool, **_values: Any) -> None:
    """Print the data directory that an aligning script is to use, as `stand-ins` does."""
    with contextlib.suppress(KaldiEvError, OSError):
        data_dir = ScriptSpeakers(target).stand_in_data(data_dir, nj) if find_speakers else data_dir
    click.echo(os.fsencode(data_dir))


@click.argument("words", nargs=-1)
@_hook
def exchange(script: str, target: Path, split: Path, lang: Path, words: tuple[str, ...], **values: Any) -> int:
    """Estimate transforms under the eigenvoice prior, in place of the script's job WORDS: `$cmd ... gmm-est-fmllr ...`.

    An aligning script's TARGET keeps a final.ev that has to be built for this. If we cannot do the job, it warns and
    exits with the status DECLINED, so that the script runs its own. Skipped utterances fail it only if --max-skipped
    was given.
    """
    given = {o.name.replace("_", "-"): in_shell(values[o.name]) for o in declared(AdaptOptions) if _given(o.name)}
    aligns, options = REPLACED[script].role is Role.ALIGN, opt.pick(SpaceJobOptions, values)
    speakers, threads = ScriptSpeakers(target), values["num_threads"]

    def estimator(job: FmllrJob, its_split: Path) -> float:
        return estimate(job, its_split, lang, target, aligns, options, given, threads)

    try:
        job, found = FmllrJob.parse(words), None
        if values["find_speakers"]:
            source = job.model.parent if aligns else values["ali_dir"]
            found = speakers.regroup(job.speech(split, lang), job.runner, source, threads)
        skipped = estimate_for_found(job, found, estimator) if found else estimator(job, split)
    except (KaldiEvError, OSError) as error:
        log.warning("%s, so Kaldi's own plain fMLLR estimates the transforms", error)
        if values["find_speakers"]:
            speakers.give_up()
        return DECLINED
    if _given("max_skipped") and skipped > values["max_skipped"]:
        raise KaldiEvError(f"{skipped:.0%} of the utterances were skipped, more than --max-skipped allows")
    return 0


@click.option("--status", type=int, help="The script's.")
@click.option("--begun", help="What `begin` printed.")
@click.option("--cmd")
@click.option("--source", type=opt.PATH, help="The model directory that an aligning script read.")
@click.option("--features")
@_hook
def finish(script: str, begun: str, **values: Any) -> None:
    """After the recipe's script has ended: settle the backup, and bring TARGET's final.ev into line with its model.

    Our final.ev of a model that the script replaced is removed, even if the script failed. A new one needs a --status
    of 0: an aligning script gets that of --source if it has one, a training script gets one only for a new SAT model,
    and get_fmllr_basis.sh gets one unless a fitting one is there. So there may be none. A fault in this is only a
    warning, so the script's own results and status stand.
    """
    ended, options = opt.pick(finishing.EndedScript, values), opt.pick(SpaceJobOptions, values)
    finishing.finish(REPLACED[script].role, ended, begun, options)

"""The commands that steps/hooks.sh calls from within a recipe's own script. They are private."""

from __future__ import annotations

import contextlib
import logging
import os
import shlex
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from kaldi_ev.cli import est_space
from kaldi_ev.cli import parsing as opt
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.ownership import BACKUP
from kaldi_ev.methods.chain import Chain
from kaldi_ev.options import AdaptOptions, JobOptions, SpaceJobOptions, TrainOptions, declared, in_shell
from kaldi_ev.recipe import earlier_results, finishing
from kaldi_ev.recipe.exchange import estimate
from kaldi_ev.recipe.fmllr_job import FmllrJob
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
    opt.options(JobOptions),
    opt.options(AdaptOptions),
    opt.arguments("target"),
)


def _given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


def _model_stamp(target: Path) -> str:
    """Changes whenever final.mdl is written or linked anew."""
    with contextlib.suppress(OSError):
        return str((target / "final.mdl").lstat().st_ctime_ns)
    return "none"


def _keeps_earlier_results(script: str) -> bool:
    """get_fmllr_basis.sh overwrites no model, and train_sat_ev.sh says that it trains in a scratch directory."""
    return REPLACED[script].role is not Role.ADD_SPACE and not os.environ.get("KALDI_EV_SCRATCH")


@_hook
def begin(script: str, target: Path, **values: Any) -> None:
    """Refuse bad options, save earlier results, and print what `finish` is to be told of that."""
    Chain.parse(values["method"])
    fit = est_space.command.make_context("--space-opts", [*values["space_opts"].split(), "lang", "ali", "ev", "stats"])
    check_options(opt.pick(TrainOptions, fit.params), bool(fit.params["reference_models"]))
    backup = earlier_results.save(target) if _keeps_earlier_results(script) else None
    click.echo(shlex.join([_model_stamp(target), backup.name if backup else ""]))


@click.argument("words", nargs=-1)
@_hook
def exchange(script: str, target: Path, split: Path, lang: Path, words: tuple[str, ...], **values: Any) -> int:
    """Do what the job WORDS does, under the eigenvoice prior, or say why not."""
    given = {o.name.replace("_", "-"): in_shell(values[o.name]) for o in declared(AdaptOptions) if _given(o.name)}
    aligns, options = REPLACED[script].role is Role.ALIGN, opt.pick(SpaceJobOptions, values)
    try:
        skipped = estimate(FmllrJob.parse(words), split, lang, target, aligns, options, given, values["num_threads"])
    except (KaldiEvError, OSError) as error:
        log.warning("%s, so Kaldi's own plain fMLLR estimates the transforms", error)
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
def finish(script: str, target: Path, status: int, begun: str, **values: Any) -> None:
    """Leave final.ev beside the model. Whatever goes wrong here, the script's own results and status stand."""
    role, (stamp, backup) = REPLACED[script].role, shlex.split(begun)
    if not target.is_dir():
        return
    try:
        if _keeps_earlier_results(script):
            earlier_results.settle(target, target / BACKUP / backup if backup else None)
        is_new = _model_stamp(target) != stamp
        if is_new:
            finishing.remove_outdated_space(target)
        if status == 0 and role is Role.ALIGN:
            finishing.copy_space(values["source"], target)
        elif status == 0 and _needs_space(role, target, is_new):
            # get_fmllr_basis.sh leaves the model's options out of its features.
            features = values["features"] if role is not Role.ADD_SPACE else None
            options, threads = opt.pick(SpaceJobOptions, values), values["num_threads"]
            finishing.add_space(target, values["split"], values["lang"], features, values["cmd"], options, threads)
    except (KaldiEvError, OSError) as error:
        log.warning("there is no new %s: %s. steps_ev/train_ev.sh makes one", target / "final.ev", error)


def _needs_space(role: Role, target: Path, has_new_model: bool) -> bool:
    if role is Role.ADD_SPACE:
        return not finishing.has_own_space(target)
    return has_new_model and (target / "final.alimdl").exists()

"""What a script decides before its first stage: whether its inputs will do, and which passes it is to run."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import same_bytes
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.mfa_features import check_features_for
from kaldi_ev.kaldi.model_dir import check_phones, count_jobs
from kaldi_ev.methods.chain import Chain
from kaldi_ev.options import AdaptOptions, in_shell
from kaldi_ev.pipeline.feature_check import check_features
from kaldi_ev.pipeline.finding import require_finder, suggest_finding
from kaldi_ev.recipe.exchange import estimator_command
from kaldi_ev.recipe.job_data import check_text
from kaldi_ev.recipe.kaldi_scripts import Step
from kaldi_ev.recipe.model_choice import GivenModels, choose_models, si_model_path
from kaldi_ev.recipe.script_options import as_bool
from kaldi_ev.recipe.searches import ADAPTED_FIRST_PASS, FAST_FIRST_PASS, FAST_PASS, Search
from kaldi_ev.recipe.step_outputs import StepDirectory

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StepOptions:
    """The options of a script that its checks and its plan depend on. An empty string leaves the choice to the plan.

    `nj` defaults to as many jobs as made the alignments, but no more than there are speakers. The transcripts are
    checked against the words.txt `words`, if that is given and no graphs are reused. `plan` says that the script wants
    a plan. `first_search` and `search` are the limits of a Search. `find_speakers` is None for a script that has no
    such option.
    """

    method: str = "auto"
    nj: int | None = None
    words: Path | None = None
    plan: bool = False  # the scripts of earlier releases read none
    use_graphs: bool = False
    first_search: tuple[str, ...] = ()
    search: tuple[str, ...] = ()
    fast: bool = False
    one_pass: bool = False
    incremental: bool = False
    quick_first_pass: bool = True
    reestimate: str = ""
    fmllr_update_type: str = "full"
    find_speakers: bool | None = None


def check_step(target: StepDirectory, data_dir: Path, models: GivenModels | None, options: StepOptions) -> str:
    """Refuse or warn of a step's bad inputs, and return the line that tells its script what to do.

    The line has these fields between bars: the number of jobs, the four of a ModelChoice (empty without `models`),
    and then those of the DecodingPlan or AligningPlan, if one is asked for. Installed scripts read them by position,
    so add a field only at the end of a plan. A Search is one field, of decoder flags. Nothing is written to `target`.
    """
    data = DataDir.load(data_dir)
    jobs = options.nj or min(count_jobs(target.model or target.path), len(data.speakers()))
    if options.find_speakers:  # the results are for the user's split, which has no more jobs than speakers
        jobs = min(jobs, len(data.speakers()))
    elif options.find_speakers is not None:
        suggest_finding(len(data.utt2spk), len(data.speakers()), "--find-speakers true")
    data.check_jobs(jobs)
    lenient = target.replacing or target.step is not Step.DECODE  # the others can build a space
    choice = choose_models(models, options.method, lenient) if models else None
    target.check()
    fields: list[object] = [jobs, "", "", "", ""]
    plan: DecodingPlan | AligningPlan | None = None
    if models and choice:
        check_features_for(models.system, data_dir)
        if target.step is not Step.SAT:  # there, the recipe's own script makes the features
            check_features(data, models.system, choice.si_model, choice.space)
        if target.phones:
            check_phones(target.phones.parent, models.system)
        if options.plan and target.step is Step.DECODE:
            plan = plan_decoding(options, models, choice.space, target.replacing)
        elif options.plan:
            plan = plan_aligning(options.method, models.system, options.use_graphs)
        fields = [jobs, choice.space, choice.adapt_model, choice.final_use.value, choice.uses_space, *(plan or ())]
    if options.words and not (isinstance(plan, AligningPlan) and plan.reuses_graphs):
        check_text(data, options.words)
    return "|".join(str(field) if isinstance(field, Path | Search) else in_shell(field) for field in fields)


class DecodingPlan(NamedTuple):
    """How decode_ev.sh is to decode.

    `system` is the folder that has final.mdl. `method` is the one to run.
    `reestimates` means to adapt again from the adapted lattices, and rescore them. `adapts_first_pass` means that the
    first pass has a model adapted with the UBM's posteriors.
    """

    system: Path
    method: str
    reestimates: bool
    adapts_first_pass: bool
    first_search: Search
    search: Search
    finds_speakers: bool


def plan_decoding(
    options: StepOptions, models: GivenModels, space: Path | None, replacing: bool = False
) -> DecodingPlan:
    """Choose the passes and their beams from the method's Schedule, the user's options, and the space, if any.

    The first pass is narrowed if eigenvoices adapt it, and the final pass with `options.fast`. If speakers are to be
    found and the space cannot, that is an error; but only a warning where we are `replacing` Kaldi's script.
    """
    method = AdaptOptions(options.method, fmllr_update_type=options.fmllr_update_type).method_to_run
    schedule = Chain.parse(method).schedule
    reestimates = schedule.reestimates and not (options.fast or options.one_pass or options.incremental)
    if options.reestimate:
        reestimates = as_bool("reestimate", options.reestimate)
    # Posteriors of an incremental run must not depend on later utterances.
    adapts_first = schedule.adapts_first_pass and options.quick_first_pass and not options.incremental
    # A first-pass model of the user's own is used as it is, unless it is the system's.
    system = space.parent if space else models.system
    if models.alignment_model and not same_bytes(models.alignment_model, si_model_path(system)):
        adapts_first = False
    first, search = Search.given(options.first_search), Search.given(options.search)
    if adapts_first and space:
        first = first.narrowed(FAST_FIRST_PASS if options.fast else ADAPTED_FIRST_PASS)
    if options.fast:
        search = search.narrowed(FAST_PASS)
    finds = bool(options.find_speakers) and _can_find(space or models.system / "final.ev", replacing) and bool(space)
    return DecodingPlan(models.system, method, reestimates, adapts_first, first, search, finds)


def _can_find(space: Path, lenient: bool) -> bool:
    try:
        require_finder(space)
    except KaldiEvError as error:
        if not lenient:
            raise
        log.warning("%s. Until then the speakers are those of utt2spk", error)
        return False
    return True


class AligningPlan(NamedTuple):
    """How align_ev.sh and align_ev_lats.sh are to align.

    `system` is the folder that has final.mdl. `reuses_graphs` means that its fsts.JOB.gz serve, so that no transcript
    is read. `estimator` is the start of the command that estimates the transforms.
    """

    system: Path  # of a zip, a folder that is gone when the script reads this
    reuses_graphs: bool
    estimator: str


def plan_aligning(method: str, system: Path, use_graphs: bool) -> AligningPlan:
    """Plan to align with the model directory `system`, reusing its graphs if `use_graphs` is set and it has them.

    A single method gets the EM iterations that its Schedule gives for aligning. A chain of several keeps its usual
    number.
    """
    chain = Chain.parse(method)
    estimator = estimator_command(chain.schedule.aligning_iterations if len(chain.steps) == 1 else None)
    return AligningPlan(system, use_graphs and (system / "fsts.1.gz").is_file(), " ".join(estimator))

"""`auto`: estimates eigenvoice weights, then a transform, then finer means, as far as the speech allows.

docs/auto.md has the equations, and tuning.py the constants.
Every stage always runs, under a prior that is the stage before. With little speech a stage stays
at its prior, so nothing switches, and nothing dips where one stage takes over from another.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.methods import ev, fmllr, mled, mllr
from kaldi_ev.methods import map as map_
from kaldi_ev.methods.first_stage import FirstStage, first_stage
from kaldi_ev.methods.method import Method, Schedule, VoiceForm
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.base import AdditiveSpace, Space
from kaldi_ev.stats.enrolled import Enrolled
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array, Index, apply_affine, by_blocks, square


def ubm_weight(count: float) -> float:
    """The share of the posteriors to take from the UBM, when the first pass has `count` frames.

    It is b of docs/auto.md, "Posteriors": `tuning.MOST_UBM_WEIGHT` for little speech, and then falling linearly to 0.
    """
    left = (tuning.UBM_LAST_COUNT - count) / (tuning.UBM_LAST_COUNT - tuning.UBM_FULL_COUNT)
    return tuning.MOST_UBM_WEIGHT * min(max(left, 0.0), 1.0)


def stage_one(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """The voice after stage 1 alone: eigenvoice means and widened variances, with weights and no transform."""
    return first_stage(inputs, stats, voice).voice


def _with_map(stats: Stats, voice: Voice) -> Voice:
    """`voice` after a last MAP step if there is a transcript. Without one, MAP would learn the first pass's errors."""
    prior_count = tuning.MAP_PRIOR_SHARE * fmllr.prior_count_for(stats.total)
    return map_.update(stats, voice, prior_count) if stats.posterior_mix.supervised else voice


def _stage_two(inputs: MethodInputs, stats: Stats, first: FirstStage) -> tuple[Voice, float]:
    """The voice with stage 2's transform, and the count of that transform's prior (docs/auto.md, "Stage 2").

    The prior is centred on the transform that the `first` stage implies, and on any profile's step beyond that. The
    learnt prior is over full transforms, so other forms get the fixed one.
    """
    prior = inputs.models.eigenspace.transform_prior if inputs.models.eigenspace else None
    beyond = stats.enrolled.beyond if stats.enrolled else None
    if prior and inputs.options.fmllr_update_type == "full":
        centre = first.transform if beyond is None else beyond @ square(first.transform)
        return fmllr.with_learnt_prior(inputs, stats, first.voice, prior, centre), prior.count_for(stats.total)
    prior_count = fmllr.prior_count_for(stats.total)
    if not (inputs.models.eigenspace or inputs.for_other_speech):
        prior_count *= tuning.PRIOR_SHARE_WITHOUT_SPACE
    speaker, models = first.voice, inputs.models
    if beyond is not None:  # the speaker whose implied transform is the centre
        back = np.linalg.solve(square(beyond) @ square(first.transform), square(first.transform))[:-1]
        means = apply_affine(back, speaker.means())
        speaker = speaker.moved((means - models.si_model.means) / models.si_model.deviations)
    return fmllr.with_prior(inputs, stats, speaker, prior_count, first.factors), prior_count


def _variances(inputs: MethodInputs, first: FirstStage, trust: float) -> Gmm | None:
    """The model whose variances the voice gets: `inputs.blended_model` in the `first` stage's environment, or None.

    With no eigenvoices, a transform that stays at its prior has taken nothing of the speaker out. So the variances then
    move on towards final.alimdl's, by the prior's share `trust`.
    """
    models, blended = inputs.models, inputs.blended_model
    if not blended:
        return None
    if models.eigenspace:
        return first.lasting_variances(blended)
    towards_si = (models.si_model.variances / blended.variances) ** np.float32(trust)
    return blended.with_variances(blended.variances * towards_si)


class _Stages(NamedTuple):
    """The `first` stage, the `voice` after all three, the statistics `after` its transform, and stage 3's `rest`."""

    first: FirstStage
    voice: Voice
    after: Stats
    rest: Stats


def _stages(inputs: MethodInputs, stats: Stats, voice: Voice) -> _Stages:
    """Run all three stages, short of any last MAP step.

    The means mix stage 1's, carried through the transform, with the sat space's estimate (docs/auto.md, "Stage 3").
    """
    first = first_stage(inputs, stats, voice)
    voice, prior_count = _stage_two(inputs, stats, first)
    assert voice.transform is not None
    sat_model, eigenspace, enrolled = inputs.models.sat_model, inputs.models.eigenspace, stats.enrolled
    has_sat_space = bool(eigenspace and eigenspace.sat.space)
    after = stats.transformed(voice.transform, inputs.models.si_model, sat_model)
    # Two estimates of what the transform leaves unexplained: the first stage's means carried through
    # it, and eigenvoices of transformed speakers. The first fades as the transform leaves its prior.
    trust = carried = prior_count / (prior_count + stats.total)
    if has_sat_space:
        carried *= 0 if _has_details(inputs) else tuning.CARRIED_SHARE
    transform, lasting = voice.transform, first.lasting_offsets
    rest = after if lasting is None else after.centred_on(lasting[after.gaussians])
    if enrolled:
        transform = np.linalg.solve(square(enrolled.beyond), square(transform))[:-1]  # carrying would undo that step
        rest = rest.centred_on(enrolled.details[after.gaussians])
    second = ev.estimate(inputs, rest, voice, enrolled.sat if enrolled else None) if has_sat_space else voice

    def offsets(which: Index) -> Array:
        moved = apply_affine(transform, first.voice.means(which)) - sat_model.means[which]
        own = second.offsets(which) if lasting is None else second.offsets(which) + lasting[which]
        mixed = carried * (moved / sat_model.deviations_of(which)) + (1 - carried) * own
        return mixed + enrolled.details[which] if enrolled else mixed

    # With an environment, `offsets` holds on to four arrays of the model's size, where its results are only one.
    shift = offsets if lasting is None else by_blocks(offsets, sat_model.num_gaussians)
    return _Stages(first, replace(voice.moved(shift), widened=_variances(inputs, first, trust)), after, rest)


def _has_details(inputs: MethodInputs) -> bool:
    """Whether stage 3 is that for later speech. A final.ev with no learnt priors keeps auto's plain form."""
    eigenspace = inputs.models.eigenspace
    return inputs.for_other_speech and not (eigenspace and not eigenspace.transform_prior)


def estimate(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """Run all three stages. The voice has a feature transform, and adapted means for the transformed features.

    MAP then refines the means, if the voice is for later speech or the posteriors are of the right transcript.
    """
    _, voice, after, _ = _stages(inputs, stats, voice)
    if _has_details(inputs):
        return voice.moved(voice.offsets() + map_.details(inputs, after, voice))
    return _with_map(after, voice)


def as_prior(inputs: MethodInputs, stats: Stats) -> Enrolled:
    """What the statistics of a speaker's profile say of them, as a prior for their new speech."""
    first, voice, after, rest = _stages(inputs, stats, Voice(inputs.models.si_model))
    assert voice.transform is not None
    eigenspace = inputs.models.eigenspace
    si, sat = (eigenspace.si.space, eigenspace.sat.space) if eigenspace else (None, None)
    return Enrolled(
        si=mled.evidence(si, first.moved_home(stats)) if isinstance(si, AdditiveSpace) else None,
        beyond=voice.transform @ np.linalg.inv(square(first.transform)),
        sat=mled.evidence(sat, rest) if isinstance(sat, AdditiveSpace) else None,
        details=map_.details(inputs, after, voice),
    )


def estimate_transform(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """Run stages 1 and 2, for a caller who can use only a feature transform.

    The voice is final.mdl, with its own means and variances, behind the transform. Stage 1 only centres the prior.
    """
    return _stage_two(inputs, stats, first_stage(inputs, stats, voice))[0]


def estimate_means(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """Run stage 1 and then MLLR in place of stages 2 and 3, for a caller who can use only adapted means.

    The regression is global, and under a prior. If the posteriors are of the right transcript, MAP follows. The voice
    keeps stage 1's widened variances.
    """
    prior_count = fmllr.prior_count_for(stats.total)
    return _with_map(stats, mllr.regress(stats, stage_one(inputs, stats, voice), prior_count))


METHOD = Method(
    "auto",
    estimate,
    Space,
    Schedule(
        iterations=tuning.ITERATIONS,
        prunes_posteriors=True,
        ubm_weight=ubm_weight,
        warm_up=stage_one,
        warm_up_frames=tuning.STAGE_ONE_COUNT,
        always_has_prior=True,
        cross_validates=True,
        aligning_iterations=tuning.ALIGNING_ITERATIONS,
        adapts_first_pass=True,
        reestimates=True,
    ),
    transforms=True,
    variants={VoiceForm.TRANSFORM: estimate_transform, VoiceForm.MEANS: estimate_means},
    options=(*ev.METHOD.options, "variance_blend", "fmllr_update_type"),
    comes_first=True,
    needs_no_space=True,
    as_prior=as_prior,
)

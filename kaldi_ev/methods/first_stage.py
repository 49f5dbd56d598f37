"""Stage 1 of `auto`: the speaker's weights and their environment's, estimated together. See docs/auto.md."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_ev.methods import ev, fmllr, mled
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array, apply_affine, by_blocks


@dataclass(frozen=True)
class FirstStage:
    """The `voice` that stage 1 finds, on the si model.

    Where final.ev has environments, `at_home` is the same speaker in the training speech's environment, and `factors`
    (P, D) are what the new one multiplies the variances by. The `voice` has those variances already.
    """

    inputs: MethodInputs
    voice: Voice
    at_home: Voice | None = None
    factors: Array | None = None

    @cached_property
    def transform(self) -> Array:
        """The transform that the voice implies: W0 of docs/auto.md, "Stage 2"."""
        return fmllr.implied(self.inputs, self.voice, self.factors)

    @cached_property
    def lasting_offsets(self) -> Array | None:
        """What no transform undoes of the environment, as offsets (G, D) of the sat model; or None without one."""
        at_home, sat_model = self.at_home, self.inputs.models.sat_model
        if not at_home:
            return None
        at_home.offsets()  # asking for all makes each voice keep them
        self.voice.offsets()
        home_transform = fmllr.implied(self.inputs, at_home)

        def offsets(block: slice) -> Array:
            here = apply_affine(self.transform, self.voice.means(block))
            return (here - apply_affine(home_transform, at_home.means(block))) / sat_model.deviations_of(block)

        return by_blocks(offsets, sat_model.num_gaussians)

    def moved_home(self, stats: Stats) -> Stats:
        """The `stats` that gave this stage, less what their environment added to the means."""
        if not self.at_home:
            return stats
        return stats.centred_on(self.voice.offsets(stats.gaussians) - self.at_home.offsets(stats.gaussians))

    def lasting_variances(self, gmm: Gmm) -> Gmm:
        """`gmm` with the environment's variances, less their average change over speech, which a transform undoes."""
        if self.factors is None:
            return gmm
        gaussians, share = self.inputs.typical_speech
        average = np.exp(share @ np.log(self.factors[gmm.pdf_of[gaussians]]))
        return gmm.scaled(self.factors / average.astype(np.float32))


def first_stage(inputs: MethodInputs, stats: Stats, voice: Voice) -> FirstStage:
    """Estimate the weights, starting from `voice`, which must be the unadapted si model. The variances are widened.

    With --prior=false the weights are by maximum likelihood. With no eigenspace, the voice stays as it is.
    """
    eigenspace = inputs.models.eigenspace
    if not eigenspace:
        return FirstStage(inputs, voice)
    environments, widened = eigenspace.environments, eigenspace.si.widened
    earlier = stats.enrolled.si if stats.enrolled else None
    if not environments:
        return FirstStage(inputs, replace(ev.estimate(inputs, stats, voice, earlier), widened=widened))
    space, directions = inputs.additive_space(voice), ev.extra_directions(inputs, voice)
    point, weights = mled.solve_with(environments.directions, space, stats, inputs.ridge(stats), directions, earlier)
    at_home = voice.moved(point.offsets, ev.reported_weights(inputs, point))
    shift = environments.shift(weights)
    moved = at_home.moved(lambda which: at_home.offsets(which) + shift(which))
    factors = environments.variance_factors(weights)
    return FirstStage(inputs, replace(moved, widened=(widened or voice.gmm).scaled(factors)), at_home, factors)

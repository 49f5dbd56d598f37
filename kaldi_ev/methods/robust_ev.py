"""`robust-ev`: mixes the result of ev with the unadapted model (Kwok, Mak and Ho 2003, equation 9)."""

import numpy as np

from kaldi_ev.methods import kev, mled
from kaldi_ev.methods.method import EIGENVOICE_SCHEDULE, Method
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.base import AdditiveSpace, Space
from kaldi_ev.spaces.kernel import KernelSpace
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array

_PARTS, _SHARES = 4, np.linspace(0, 1, 1001)
_MOST_JOINT_SHARE = 0.999  # at 1, the joint optimum may need an infinite w


def _held_out(space: AdditiveSpace, stats: Stats, ridge: float, voice: Voice) -> tuple[Array, float]:
    """The eigenvoice weights w, as `ev` finds them, and the unadapted model's share w0, from held-out pdfs.

    On the frames that gave w, w0 would come out as 0. So each quarter of the pdfs is predicted by the weights of the
    other three. Under a prior, w0 is its mean given those predictions, from an even prior. Little speech then means
    more of it.
    """
    part, slope, curvature = space.gmm.pdf_of[stats.gaussians] % _PARTS, 0.0, 0.0
    for number in np.unique(part):
        held = stats.select(part == number)
        start = voice.offsets(held.gaussians)
        way = mled.solve(space, stats.select(part != number), ridge).offsets(held.gaussians) - start
        slope += float(np.vdot(held.centred_on(start).first, way))
        curvature += float(np.vdot(held.count[:, None] * way, way))
    gains = (1 - _SHARES) * slope - (1 - _SHARES) ** 2 * curvature / 2
    share = np.average(_SHARES, weights=np.exp((gains - gains.max()) / ridge)) if ridge else _SHARES[gains.argmax()]
    return mled.solve(space, stats, ridge).weights, float(share)


def _joint(space: AdditiveSpace, stats: Stats, ridge: float, voice: Voice) -> tuple[Array, float]:
    """The weights w and the share w0, found together. The means are linear in w0 and (1 - w0) w, under the prior."""
    directions = [mled.towards(space, voice)]
    share = min(max(float(mled.solve(space, stats, ridge, directions).extras[0]), 0.0), _MOST_JOINT_SHARE)
    rest = stats.centred_on(share * directions[0](stats.gaussians))
    return mled.solve(space, rest, ridge).weights / (1 - share), share


def estimate(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """The voice whose means are w0 times the unadapted ones, plus 1 - w0 times those of a point in the eigenspace.

    Both are estimated: w0 from held-out pdfs, or together with the point in a kernel space or with
    --robust-weight=joint. The voice's `weights` are the point's, and then w0. In a chain, the voice so far stands for
    the unadapted model.
    """
    space = inputs.space(voice)
    if isinstance(space, KernelSpace):
        return kev.solve(inputs, space, stats, robust=True)
    space, find = inputs.additive_space(voice), _joint if inputs.options.robust_weight == "joint" else _held_out
    weights, share = find(space, stats, inputs.ridge(stats), voice)
    point = mled.SpacePoint(space, (1 - share) * weights, [mled.towards(space, voice)], np.array([share]))
    return voice.moved(point.offsets, np.append(weights, share))


METHOD = Method(
    "robust-ev",
    estimate,
    Space,
    EIGENVOICE_SCHEDULE,
    options=("prior", "discount", "kernel_normalise", "robust_weight"),
)

"""What a speaker's enrolled speech says of them, in the form of a prior for their new speech.

docs/auto.md, "With a profile", has the equations.
"""

from dataclasses import dataclass
from typing import NamedTuple

from kaldi_ev.util.arrays import Array


class WeightEvidence(NamedTuple):
    """What earlier speech adds to the equations of the eigenvoice weights: a `matrix` (M, K, K), a `vector` (M, K)."""

    matrix: Array
    vector: Array


@dataclass(frozen=True)
class Enrolled:
    """The speaker apart from the room and the microphone that they enrolled in.

    `si` and `sat` are the evidence in each space that has any. `beyond` (D, D + 1) takes the features on from the
    transform that their eigenvoices imply to their own. `details` (G, D) are the offsets that MAP found after that.
    """

    si: WeightEvidence | None
    beyond: Array
    sat: WeightEvidence | None
    details: Array

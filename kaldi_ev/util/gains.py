"""The check that every EM loop makes: what each iteration gained, and whether the likelihood fell."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence

log = logging.getLogger(__name__)
# Per frame. Maximum likelihood falls only by rounding and pruning. An estimate under a prior gives some likelihood
# away by design, and so do auto's widened variances.
TOLERANCE, TOLERANCE_UNDER_A_PRIOR = 0.02, 0.3


def warn_of_fall(whose: str, gains: Sequence[float], tolerance: float = TOLERANCE) -> None:
    """Warn of each EM iteration whose gain per frame is a fall of more than `tolerance`."""
    for iteration, gain in enumerate(gains, 1):
        if gain < -tolerance:
            log.warning("the log-likelihood of %s fell by %.4f per frame in iteration %d", whose, -gain, iteration)


class Gains:
    """Each EM iteration's gain in log-likelihood, averaged over many speakers for the log."""

    def __init__(self) -> None:
        self._sums: dict[int, list[float]] = defaultdict(lambda: [0.0, 0.0])  # by iteration: total gain, frames

    def add(self, gains: Sequence[float], frames: float) -> None:
        """Add one speaker's `gains`, per frame and by iteration, weighted by their `frames`. A NaN is left out."""
        for iteration, gain in enumerate(gains, 1):
            if not math.isnan(gain):
                self._sums[iteration][0] += gain * frames
                self._sums[iteration][1] += frames

    def report(self, prefix: str = "") -> None:
        """Log each iteration's average gain per frame, on a line that starts with `prefix`."""
        for iteration, (total, frames) in sorted(self._sums.items()):
            message = "%siteration %d: log-likelihood gain %.4f per frame over %.0f frames"
            log.info(message, prefix, iteration, total / max(frames, 1e-10), frames)

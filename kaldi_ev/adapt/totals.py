"""The likelihood gain of a whole run, for a command's log."""

import logging

from kaldi_ev.adapt.em_loop import AdaptationResult
from kaldi_ev.util.gains import Gains

log = logging.getLogger(__name__)


class GainTotals:
    """The frames and gains of all the speakers so far. As a string, it is a command's closing line."""

    def __init__(self) -> None:
        self.speakers, self.frames, self.gain = 0, 0.0, 0.0
        self.iterations = Gains()

    def add(self, adapted: AdaptationResult) -> None:
        """Add one more speaker's frames and gains to the totals."""
        self.speakers += 1
        self.frames += adapted.frames
        self.gain += adapted.gain
        self.iterations.add(adapted.gains, adapted.frames)

    def report_as_fmllr(self) -> None:
        """Log the gain in the words of gmm-est-fmllr, which steps/info/gmm_dir_info.pl looks for."""
        gain = self.gain / max(self.frames, 1)
        log.info("Overall fMLLR auxf impr per frame is %.6g over %.0f frames.", gain, self.frames)

    def __str__(self) -> str:
        gain = self.gain / max(self.frames, 1)
        return f"log-likelihood gain {gain:.4f} per frame over {self.frames:.0f} frames, {self.speakers} speakers"

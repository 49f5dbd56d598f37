"""`blend`: the variances that `auto` decodes with, for a chain such as `fmllr+blend`. It estimates nothing."""

from __future__ import annotations

from dataclasses import replace

from kaldi_ev.methods.method import Method, Setup
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.moments import Stats


def estimate(setup: Setup, stats: Stats, voice: Voice) -> Voice:
    """A voice that is still on final.alimdl has nothing to blend."""
    return replace(voice, widened=setup.blended) if voice.gmm is setup.models.final_model else voice


METHOD = Method("blend", estimate, options=("variance_blend",))

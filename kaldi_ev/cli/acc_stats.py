from __future__ import annotations

import logging
from typing import Any

from kaldi_ev.cli import options as opt
from kaldi_ev.cli.tables import read_speakers, silence_pdfs
from kaldi_ev.evidence import Evidence
from kaldi_ev.io.model import load_model
from kaldi_ev.io.outputs import Outputs
from kaldi_ev.io.speech import Tally
from kaldi_ev.io.stats_file import StatsWriter
from kaldi_ev.methods.context import Context
from kaldi_ev.options import AdaptOptions
from kaldi_ev.parallel import ordered_map
from kaldi_ev.spaces.build import SpeakerStats
from kaldi_ev.voice import Voice

log = logging.getLogger(__name__)


@opt.kaldi_command(
    opt.tables,
    opt.max_skipped,
    opt.threads,
    opt.arguments("model_in", "feats_rspecifier", "post_rspecifier", "stats_wspecifier", kind=str),
)
def command(model_in: str, feats_rspecifier: str, post_rspecifier: str, stats_wspecifier: str, **values: Any) -> None:
    """Write each speaker's occupancies and first moments, for `sum-stats` and `est-space`."""
    model, tally = load_model(model_in), Tally(values["max_skipped"])
    gmm = model.gmm
    context = Context(gmm, gmm, None, opt.pick(AdaptOptions, values), silence_pdfs(model, values))
    frames = total = 0.0
    with Outputs() as outputs:
        writer = StatsWriter(stats_wspecifier, outputs)
        for speaker, (stats, log_like) in ordered_map(
            lambda item: (item[0], Evidence(context, item[1]).collect(Voice(gmm))),
            read_speakers(model, feats_rspecifier, post_rspecifier, values, tally),
            values["num_threads"],
        ):
            writer.write(speaker, SpeakerStats(stats), gmm.fingerprint)
            frames, total = frames + stats.total, total + log_like
    log.info("%s; log-likelihood %.4f per frame over %.0f frames", tally, total / max(frames, 1), frames)

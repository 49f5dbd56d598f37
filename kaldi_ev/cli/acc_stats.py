"""`kaldi-ev acc-stats`: accumulate speakers' statistics from tables of features and posteriors."""

import logging
from typing import Any

from kaldi_ev.cli.speaker_tables import read_speakers, silence_pdfs
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.kaldi.model_file import load_model
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.methods.method_inputs import AdaptableModels
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AdaptOptions, JobOptions, TableOptions
from kaldi_ev.spaces.build import SpeakerStats
from kaldi_ev.stats.accumulator import StatsAccumulator
from kaldi_ev.store.stats_file import StatsWriter
from kaldi_ev.usage import parsing as opt
from kaldi_ev.util.threads import ordered_map

log = logging.getLogger(__name__)


@opt.kaldi_command(
    opt.options(TableOptions),
    opt.options(JobOptions),
    opt.arguments("model_in", "feats_rspecifier", "post_rspecifier", "stats_wspecifier", kind=str),
)
def command(model_in: str, feats_rspecifier: str, post_rspecifier: str, stats_wspecifier: str, **values: Any) -> None:
    """Write each speaker's statistics, for `sum-stats` and `est-space`.

    The statistics are each Gaussian's count and the sum of its frames. A speaker of --spk2utt with no usable
    speech gets an empty entry.
    """
    model, tally = load_model(model_in), UtteranceTally(values["max_skipped"])
    gmm, silence_weight = model.gmm, opt.pick(AdaptOptions, values).silence_weight
    weights = AdaptableModels(gmm, gmm, None, silence_pdfs(model, values)).pdf_weights(silence_weight)
    frames = total_log_like = 0.0
    with Outputs() as outputs:
        writer = StatsWriter(stats_wspecifier, outputs)
        for speaker, (stats, log_like) in ordered_map(
            lambda item: (item[0], StatsAccumulator(gmm, weights, item[1]).accumulate(Voice(gmm))),
            read_speakers(model, feats_rspecifier, post_rspecifier, values, tally),
            values["num_threads"],
        ):
            writer.write(speaker, SpeakerStats(stats), gmm.fingerprint)
            frames, total_log_like = frames + stats.total, total_log_like + log_like
    log.info("%s; log-likelihood %.4f per frame over %.0f frames", tally, total_log_like / max(frames, 1), frames)

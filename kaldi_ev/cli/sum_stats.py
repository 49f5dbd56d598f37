"""`kaldi-ev sum-stats`: add tables of statistics."""

import logging

import click

from kaldi_ev.files.outputs import Outputs
from kaldi_ev.store.stats_file import StatsWriter, merged_by_speaker
from kaldi_ev.usage import parsing as opt

log = logging.getLogger(__name__)


@opt.kaldi_command(click.argument("stats_wspecifier"), click.argument("stats_rspecifiers", nargs=-1, required=True))
def command(stats_wspecifier: str, stats_rspecifiers: tuple[str, ...]) -> None:
    """Add tables of statistics, speaker by speaker. The output comes first, as in gmm-sum-accs.

    The tables may be in any order, and the output is sorted. Statistics that are in two tables count once, with a
    warning. Sums that partly overlap, or are of different models, are an error.
    """
    speakers = 0
    with Outputs() as outputs:
        writer = StatsWriter(stats_wspecifier, outputs)
        for speaker, stamped in merged_by_speaker(stats_rspecifiers):
            writer.write(speaker, *stamped)
            speakers += 1
    log.info("Done %d, failed 0", speakers)

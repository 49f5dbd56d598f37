"""The directory that `compare` writes: table.txt, each method's hypotheses, curve.txt and curve.png."""

import logging

from kaldi_ev.evaluate import plots
from kaldi_ev.evaluate.comparison import WHOLE, Comparison, CurvePoint, format_curve, format_table
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.text import encode_lists
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.util.progress import progress

log = logging.getLogger(__name__)


def run_comparison(
    comparison: Comparison, data: DataDir, tally: UtteranceTally, target: OutputFolder, words_known: bool
) -> str:
    """Give every speaker of `data` to `comparison`, write its files into `target`, and return its tables as text."""
    recogniser = comparison.recogniser
    write_table = target.open("table.txt")
    write_words = {method: target.open(f"hyp.{method}.txt") for method in comparison.methods}

    for _, utterances in progress(recogniser.speakers(data, False, tally), len(data.speakers()), "speakers compared"):
        comparison.add_speaker(utterances)
    scores, points = comparison.table(), comparison.curve()
    if words_known:
        min(scores.values(), key=lambda score: score.rate).warn_if_nonsense(data.path / "text")
    if points and comparison.too_short:
        needed = 2 * comparison.amounts[-1]
        log.warning("the curve leaves out %d speakers with under %d utterances", comparison.too_short, needed)

    write_table((table := format_table(scores)).encode())
    for method, write in write_words.items():
        write(encode_lists(comparison.hypotheses[method, WHOLE]))
    return table + _write_curve(target, points, comparison.supervised)


def _write_curve(target: OutputFolder, points: list[CurvePoint], supervised: bool) -> str:
    """Write the curve's files, and drop an earlier run's where there is no new one. Returns the text to print."""
    if not points:
        target.drop("curve.txt")
        target.drop("curve.png")
        return ""
    target.put("curve.txt", (text := format_curve(points)).encode())
    try:
        target.put("curve.png", plots.curve(points, supervised))
    except plots.NoPlotsError as error:
        log.warning("%s", error)
        target.drop("curve.png")
    return "\n" + text

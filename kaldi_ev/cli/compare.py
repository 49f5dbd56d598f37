from __future__ import annotations

import logging
import sys
from pathlib import Path
from typing import Any

import click

from kaldi_ev.cli import options as opt
from kaldi_ev.decode import Recogniser
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.evaluate import plots
from kaldi_ev.evaluate.compare import WHOLE, Comparison, default_amounts, format_curve, format_table
from kaldi_ev.io.dirs import DataDir
from kaldi_ev.io.outputs import Outputs
from kaldi_ev.io.speech import Tally
from kaldi_ev.io.text import encode_lines, parse_integers
from kaldi_ev.options import AdaptOptions, SearchOptions
from kaldi_ev.parallel import progress

log = logging.getLogger(__name__)


@opt.kaldi_command(
    opt.option(
        "methods",
        str,
        "si,map,mllr,fmllr,ev,auto",
        "Joined by commas. The others are tested against the first.",
    ),
    opt.per_utt,
    opt.one_pass,
    opt.option("curve", bool, True, "Also adapt on part of each speaker's first half, and test on the second."),
    opt.option("amounts", str, None, "The curve's numbers of utterances.  [default: 1,2,4,... up to half]"),
    opt.option("supervised", bool, False, "The curve adapts on transcripts. The table never does."),
    opt.search,
    opt.silence_weight,
    opt.estimation,
    opt.max_skipped,
    opt.threads,
    opt.arguments("ev_dir", "graph_dir", "data_dir", "out_dir"),
)
def command(ev_dir: Path, graph_dir: Path, data_dir: Path, out_dir: Path, **values: Any) -> None:
    """Print each method's word error rate. OUT_DIR gets table.txt, curve.txt, curve.png and the hypotheses."""
    methods = list(dict.fromkeys(method.strip() for method in values["methods"].split(",")))
    recogniser = Recogniser.load(
        ev_dir, graph_dir, methods, opt.pick(AdaptOptions, values), opt.pick(SearchOptions, values)
    )
    data, tally = DataDir.load(data_dir), Tally(values["max_skipped"])
    references = data.text()
    if references is None:
        raise KaldiEvError(f"{data_dir / 'text'} is needed to count errors")
    amounts = sorted({*parse_integers(values["amounts"] or "", "--amounts")} - {0}) or default_amounts(data.speakers())
    if values["curve"] and not amounts:
        log.warning("no curve: it needs speakers with two utterances or more")
    modes = values["per_utt"], values["one_pass"], values["supervised"]
    comparison = Comparison(recogniser, methods, references, amounts if values["curve"] else [], *modes)
    with Outputs() as outputs, opt.blas_threads(values["num_threads"]):
        write_table, total = outputs.open_file(out_dir / "table.txt"), len(data.speakers())
        speakers = progress(recogniser.speakers(data, False, tally), total, "comparing")
        for number, (_, utterances) in enumerate(speakers, 1):
            comparison.add_speaker(utterances)
            if not sys.stderr.isatty() and number % -(-total // 10) == 0:
                log.info("%d of %d speakers", number, total)
        report, points = format_table(comparison.table()), comparison.curve()
        write_table(report.encode())
        for method in methods:
            lines = sorted(comparison.hypotheses[method, WHOLE].items())
            outputs.put(out_dir / f"hyp.{method}.txt", encode_lines([key, *words] for key, words in lines))
        if points:
            outputs.put(out_dir / "curve.txt", (curve := format_curve(points)).encode())
            report += "\n" + curve
            try:
                outputs.put(out_dir / "curve.png", plots.curve(points, values["supervised"]))
            except plots.NoPlotsError as error:
                log.warning("%s", error)
        for name in ("curve.txt", "curve.png"):
            outputs.remove(out_dir / name)  # those of an earlier run, unless this one wrote its own
    log.info("%s", tally)
    click.echo(report, nl=False)

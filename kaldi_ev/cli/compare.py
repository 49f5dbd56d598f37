from __future__ import annotations

import logging
import re
from pathlib import Path
from typing import Any

import click

from kaldi_ev.cli import parsing as opt
from kaldi_ev.cli.unused_options import warn_unused_by_methods
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.evaluate import plots
from kaldi_ev.evaluate.comparison import WHOLE, Comparison, default_amounts, format_curve, format_table
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder, head_of
from kaldi_ev.files.text import by_key, encode_lines, parse_integers
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.options import (
    AdaptOptions,
    JobOptions,
    ModeOptions,
    SearchOptions,
)
from kaldi_ev.pipeline.recogniser import Recogniser
from kaldi_ev.util.progress import progress
from kaldi_ev.util.threads import blas_threads

log = logging.getLogger(__name__)


def _is_table(path: Path) -> bool:
    return bool(re.match(rb"method [^\n]* 95%-interval ", head_of(path)))


def _amounts(given: str | None, data: DataDir) -> list[int]:
    if given is None:
        return default_amounts(data.speakers())
    amounts, most = sorted({*parse_integers(given, "--amounts")} - {0}), max(map(len, data.speakers().values()))
    if not amounts or amounts[-1] > most // 2:
        raise KaldiEvError(
            f"--amounts={given} must lie from 1 to {most // 2}: the curve adapts on a speaker's first half, "
            f"and no speaker of {data.path} has more than {most} utterances"
        )
    return amounts


@opt.kaldi_command(
    opt.option(
        "methods",
        "si,map,mllr,fmllr,ev,auto",
        str,
        "Joined by commas. The others are tested against the first.",
    ),
    opt.options(ModeOptions, without="incremental"),
    opt.option("curve", True, bool, "Also adapt on part of each speaker's first half, and test on the second."),
    opt.option("amounts", None, str, "The curve's numbers of utterances.  [default: 1,2,4,... up to half]"),
    opt.option("supervised", False, bool, "The curve adapts on transcripts. The table never does."),
    opt.options(SearchOptions),
    opt.options(AdaptOptions, without="method"),
    opt.options(JobOptions),
    opt.model_folder("ev_dir"),
    opt.arguments("graph_dir", "data_dir", "out_dir"),
)
def command(ev_dir: Path, graph_dir: Path, data_dir: Path, out_dir: Path, **values: Any) -> None:
    """Print each method's word error rate. OUT_DIR gets table.txt, curve.txt, curve.png and the hypotheses."""
    methods = list(dict.fromkeys(method.strip() for method in values["methods"].split(",")))
    warn_unused_by_methods(methods, values)
    recogniser = Recogniser.load(
        ev_dir, graph_dir, methods, opt.pick(AdaptOptions, values), opt.pick(SearchOptions, values)
    )
    data, tally = DataDir.load(data_dir), UtteranceTally(values["max_skipped"])
    references, known = recogniser.references(data)
    if references is None:
        raise KaldiEvError(f"{data_dir / 'text'}, with the utterances of {data_dir}, is needed to count errors")
    if not values["curve"]:
        for name in ("amounts", "supervised"):
            opt.warn_unused(name, "it is for the curve")
    amounts = _amounts(values["amounts"], data) if values["curve"] else []
    if values["curve"] and not amounts:
        log.warning("no curve: it needs speakers with two utterances or more")
    modes = values["per_utt"], values["one_pass"], values["supervised"]
    comparison = Comparison(recogniser, methods, references, data.utt2spk, amounts, *modes)
    with Outputs() as outputs, blas_threads(values["num_threads"]):
        target, total = OutputFolder(out_dir, outputs), len(data.speakers())
        write_table = target.open("table.txt", _is_table)
        write_words = {
            method: target.open(f"hyp.{method}.txt", recogniser.could_have_written(data)) for method in methods
        }
        curves = {"curve.txt": _is_table, "curve.png": plots.looks_ours}
        for name in curves if amounts else ():
            target.check(name, curves[name])
        speakers = progress(recogniser.speakers(data, False, tally), total, "speakers compared")
        for _, utterances in speakers:
            comparison.add_speaker(utterances)
        scores, points = comparison.table(), comparison.curve()
        if known:
            min(scores.values(), key=lambda score: score.rate).warn_if_nonsense(data_dir / "text")
        if points and comparison.too_short:
            log.warning(
                "the curve leaves out %d speakers with under %d utterances", comparison.too_short, 2 * amounts[-1]
            )
        write_table((report := format_table(scores)).encode())
        for method, write in write_words.items():
            write(encode_lines([key, *words] for key, words in by_key(comparison.hypotheses[method, WHOLE]).items()))
        made = {}
        if points:
            made["curve.txt"] = (curve := format_curve(points)).encode()
            report += "\n" + curve
            try:
                made["curve.png"] = plots.curve(points, values["supervised"])
            except plots.NoPlotsError as error:
                log.warning("%s", error)
        for name, movable in curves.items():
            target.put(name, made[name], movable) if name in made else target.drop(name)
    log.info("%s", tally)
    click.echo(report, nl=False)

"""`kaldi-ev compare`: score several methods on one data directory."""

import logging
from pathlib import Path
from typing import Any

import click

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.evaluate.comparison import Comparison, default_amounts
from kaldi_ev.evaluate.comparison_dir import run_comparison
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.text import parse_integers
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.options import AdaptOptions, JobOptions, ModeOptions, PlanOptions, SearchOptions
from kaldi_ev.pipeline.recogniser import EmbeddedDecoder
from kaldi_ev.usage import parsing as opt
from kaldi_ev.usage.unused_options import warn_unused_by_methods
from kaldi_ev.util.threads import blas_threads

log = logging.getLogger(__name__)


def _amounts(given: str | None, data: DataDir) -> list[int]:
    """The curve's numbers of utterances: those `given` as --amounts, checked and sorted, or else the default."""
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
        "The methods, with commas between them. Each is tested against the first.",
    ),
    opt.options(ModeOptions, without="incremental"),
    opt.option(
        "curve",
        True,
        bool,
        "Also measure a curve: adapt on each speaker's first few utterances, and test on their second half.",
    ),
    opt.option(
        "amounts",
        None,
        str,
        "How many utterances the curve adapts on at each point.  [default: 1,2,4 and so on, up to half]",
    ),
    opt.option("supervised", False, bool, "Let the curve adapt on the transcripts. The table never does."),
    opt.options(SearchOptions),
    opt.options(AdaptOptions, without="method"),
    opt.options(JobOptions),
    opt.model_folder("ev_dir"),
    opt.arguments("graph_dir", "data_dir", "out_dir"),
)
def command(ev_dir: Path, graph_dir: Path, data_dir: Path, out_dir: Path, **values: Any) -> None:
    """Decode DATA_DIR with each of several methods, and print their word error rates.

    Kaldi is not needed. OUT_DIR gets table.txt, curve.txt, curve.png and each method's hypotheses.
    """
    methods = list(dict.fromkeys(method.strip() for method in values["methods"].split(",")))
    warn_unused_by_methods(methods)
    recogniser = EmbeddedDecoder.load(ev_dir, graph_dir, opt.pick(PlanOptions, values), methods)
    data, tally = recogniser.load_data(data_dir), UtteranceTally(values["max_skipped"])
    references, words_known = recogniser.references(data)
    if references is None:
        raise KaldiEvError(f"{data_dir / 'text'}, with the utterances of {data_dir}, is needed to count errors")
    if not values["curve"]:
        opt.warn_unused("it is for the curve", "amounts", "supervised")
    amounts = _amounts(values["amounts"], data) if values["curve"] else []
    if values["curve"] and not amounts:
        log.warning("no curve: it needs speakers with two utterances or more")
    modes = values["per_utt"], values["supervised"]
    comparison = Comparison(recogniser, methods, references, data.utt2spk, amounts, *modes)
    with Outputs() as outputs, blas_threads(values["num_threads"]):
        report = run_comparison(comparison, data, tally, OutputFolder(out_dir, outputs), words_known)
    log.info("%s", tally)
    click.echo(report, nl=False)

"""`kaldi-ev decode`: adapt and recognise with the embedded decoder."""

import logging
from pathlib import Path
from typing import Any

import click

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.evaluate.scoring import Score
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder
from kaldi_ev.files.text import encode_lines, encode_lists
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.options import DecodeOptions, JobOptions, PlanOptions, SpeakerOptions
from kaldi_ev.pipeline.finding import FoundSpeakers, SpeakerFinder, suggest_finding
from kaldi_ev.pipeline.recogniser import DirectoryDecoder, EmbeddedDecoder
from kaldi_ev.usage import parsing as opt
from kaldi_ev.usage.unused_options import warn_unused_by_methods

log = logging.getLogger(__name__)


def _warn_of_unused_options(options: PlanOptions) -> None:
    has_first_pass = not (options.incremental or options.one_pass)
    if options.incremental:
        opt.warn_unused("--incremental=true has no first pass in any case", "one_pass")
    if options.cross_validate and (options.per_utt or not has_first_pass):
        opt.warn_unused("it needs a first pass over a whole speaker", "cross_validate")
    warn_unused_by_methods([options.method], options.incremental)
    if not has_first_pass:
        opt.warn_unused("there is no first pass", "first_beam", "first_max_active", "quick_first_pass")


def _with_found_speakers(data: DataDir, finder: SpeakerFinder, tally: UtteranceTally, threads: int) -> DataDir:
    """`data` with the speakers that are found in it. Unusable utterances are left out, and counted in `tally`."""
    found = FoundSpeakers.among(data, finder.describe(data, tally, threads), finder.plda)
    log.info("%s", found)
    tally.done = 0  # decoding counts the others again
    return found.data


@opt.kaldi_command(
    opt.options(DecodeOptions),
    opt.options(SpeakerOptions),
    opt.option("state-dir", None, Path, "With --incremental, resume the speakers from this folder, and save them."),
    opt.options(JobOptions),
    opt.model_folder("ev_dir"),
    opt.arguments("graph_dir", "data_dir", "decode_dir"),
)
def command(ev_dir: Path, graph_dir: Path, data_dir: Path, decode_dir: Path, **values: Any) -> None:
    """Adapt to each speaker of DATA_DIR, and write the recognised words to DECODE_DIR/hyp.txt.

    Kaldi is not needed, and no lattices are written. Transcripts are used only to count the errors. If DATA_DIR has a
    file text, the error rate is printed, and written to DECODE_DIR/wer. If not, an earlier run's wer is removed.
    """
    options, state_dir = opt.pick(PlanOptions, values), values["state_dir"]
    if state_dir and not options.incremental:
        raise KaldiEvError("--state-dir needs --incremental=true")
    if values["find_speakers"] and (state_dir or options.per_utt):
        raise KaldiEvError("--find-speakers goes with neither --per-utt nor --state-dir, which needs lasting speakers")
    _warn_of_unused_options(options)
    recogniser = EmbeddedDecoder.load(ev_dir, graph_dir, options)
    decoder = DirectoryDecoder(recogniser, options, state_dir)
    data, tally = recogniser.load_data(data_dir), UtteranceTally(values["max_skipped"])
    references, words_known = recogniser.references(data)
    with Outputs() as outputs:
        target = OutputFolder(decode_dir, outputs)
        write_words = target.open("hyp.txt")
        write_score = target.open("wer") if references else None
        if values["find_speakers"]:
            data = _with_found_speakers(data, SpeakerFinder.load(ev_dir), tally, values["num_threads"])
        elif not options.per_utt:
            suggest_finding(len(data.utt2spk), len(data.speakers()), "--find-speakers=true")
        hypotheses = decoder.decode(data, tally, outputs, values["num_threads"])
        write_words(encode_lists(hypotheses))
        if references and write_score:
            score = Score.of(references, hypotheses)
            write_score(encode_lines([[score]]))
            if words_known:
                score.warn_if_nonsense(data_dir / "text")
        else:
            target.drop("wer")
    if decoder.repeats:
        log.warning("%d utterances are in the states of %s already, and do not count again", decoder.repeats, state_dir)
    decoder.totals.iterations.report()
    log.info("%s; %s", tally, decoder.totals)
    if references:
        click.echo(score)

from __future__ import annotations

import logging
import re
from pathlib import Path
from typing import Any

import click

from kaldi_ev.adaptation import Adaptation, Adapted, Totals
from kaldi_ev.cli import options as opt
from kaldi_ev.decode import Recogniser, Transcripts
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.evaluate.scoring import Score
from kaldi_ev.incremental import Running
from kaldi_ev.io.data_dir import DataDir
from kaldi_ev.io.outputs import Outputs
from kaldi_ev.io.ownership import Folder, head_of
from kaldi_ev.io.paths import present
from kaldi_ev.io.speech import Tally
from kaldi_ev.io.stats_file import encode_state, load_state
from kaldi_ev.io.text import by_key, encode_lines
from kaldi_ev.io.voices import file_name
from kaldi_ev.options import AdaptOptions, SearchOptions
from kaldi_ev.parallel import ordered_map, progress
from kaldi_ev.posteriors import Utterance

log = logging.getLogger(__name__)


def _is_score(path: Path) -> bool:
    """Our one line. Kaldi's compute-wer writes three."""
    return bool(re.fullmatch(rb"%WER [^\n]*\]\n", head_of(path)))


@opt.kaldi_command(
    opt.method,
    opt.per_utt,
    opt.one_pass,
    opt.option("incremental", bool, False, "Decode each utterance once, with what its speaker's earlier ones gave."),
    opt.option(
        "state-dir",
        opt.PATH,
        None,
        "With --incremental: resume speakers from this folder, and save them to it.",
    ),
    opt.search,
    opt.silence_weight,
    opt.estimation,
    opt.max_skipped,
    opt.threads,
    opt.arguments("ev_dir", "graph_dir", "data_dir", "decode_dir"),
)
def command(ev_dir: Path, graph_dir: Path, data_dir: Path, decode_dir: Path, **values: Any) -> None:
    """Adapt without transcripts and recognise. Writes DECODE_DIR/hyp.txt, and scores it if DATA_DIR has a text."""
    states: Path | None = values["state_dir"]
    if states and not values["incremental"]:
        raise KaldiEvError("--state-dir needs --incremental=true")
    if values["incremental"]:
        opt.warn_unused("one_pass", "--incremental=true has no first pass in any case")
    options = opt.pick(AdaptOptions, values)
    recogniser = Recogniser.load(ev_dir, graph_dir, [options.method], options, opt.pick(SearchOptions, values))
    adaptation = Adaptation(recogniser.context, "none" if values["one_pass"] else "first-pass")
    data, tally, totals = DataDir.load(data_dir), Tally(values["max_skipped"]), Totals()
    (references, known), gmm = recogniser.references(data), recogniser.context.gmm

    def recognise(speaker: str, utterances: list[Utterance]) -> tuple[str, Transcripts, Adapted, Running | None]:
        if not values["incremental"]:
            adapted = recogniser.adapt(adaptation, speaker, utterances)
            return speaker, recogniser.recognise(adapted.voice, utterances), adapted, None
        path = states / file_name(speaker, ".state") if states else None
        running = Running(adaptation, *load_state(path, gmm), path) if path and present(path) else Running(adaptation)
        return speaker, recogniser.recognise_incrementally(running, utterances), running.adapted, running

    hypotheses: Transcripts = {}
    with Outputs() as outputs:
        target, repeats = Folder(decode_dir, outputs), 0
        write = target.open("hyp.txt", recogniser.could_have_written(data))
        write_score = None if references is None else target.open("wer", _is_score)
        speakers = recogniser.speakers(data, values["per_utt"], tally)
        results = ordered_map(lambda item: recognise(*item), speakers, values["num_threads"])
        for speaker, transcripts, adapted, running in progress(
            results, len(data.speakers(values["per_utt"])), "decoding"
        ):
            hypotheses |= transcripts
            totals.add(adapted)
            if states and running:
                outputs.put(states / file_name(speaker, ".state"), encode_state(running.stats, [*running.heard], gmm))
                repeats += running.repeats
        write(encode_lines([key, *words] for key, words in by_key(hypotheses).items()))
        if references and write_score:
            score = Score.of(references, hypotheses)
            write_score(encode_lines([[score]]))
            if known:
                score.warn_if_nonsense(data_dir / "text")
        else:
            target.drop("wer")
    if repeats:
        log.warning("%d utterances are in the states of %s already, and do not count again", repeats, states)
    log.info("%s; %s", tally, totals)
    if references is not None:
        click.echo(score)

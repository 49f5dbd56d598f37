from __future__ import annotations

import logging
import re
from pathlib import Path
from typing import Any

import click

from kaldi_ev.adapt.em_loop import Adaptation, AdaptationResult
from kaldi_ev.adapt.online import OnlineState
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.adapt.totals import GainTotals
from kaldi_ev.cli import parsing as opt
from kaldi_ev.cli.unused_options import warn_unused_by_methods
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.evaluate.scoring import Score
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import OutputFolder, head_of
from kaldi_ev.files.paths import present
from kaldi_ev.files.text import by_key, encode_lines
from kaldi_ev.kaldi.data_dir import DataDir
from kaldi_ev.kaldi.utterances import UtteranceTally
from kaldi_ev.kaldi.voices import file_name
from kaldi_ev.options import (
    AdaptOptions,
    JobOptions,
    ModeOptions,
    SearchOptions,
)
from kaldi_ev.pipeline.recogniser import Recogniser, Transcripts
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.store.stats_file import encode_state, load_state
from kaldi_ev.util.progress import progress
from kaldi_ev.util.threads import ordered_map

log = logging.getLogger(__name__)


def _is_score(path: Path) -> bool:
    """Our one line. Kaldi's compute-wer writes three."""
    return bool(re.fullmatch(rb"%WER [^\n]*\]\n", head_of(path)))


@opt.kaldi_command(
    opt.options(AdaptOptions),
    opt.options(ModeOptions),
    opt.option(
        "state-dir",
        None,
        Path,
        "With --incremental: resume speakers from this folder, and save them to it.",
    ),
    opt.options(SearchOptions),
    opt.options(JobOptions),
    opt.model_folder("ev_dir"),
    opt.arguments("graph_dir", "data_dir", "decode_dir"),
)
def command(ev_dir: Path, graph_dir: Path, data_dir: Path, decode_dir: Path, **values: Any) -> None:
    """Adapt without transcripts and recognise. Writes DECODE_DIR/hyp.txt, and scores it if DATA_DIR has a text."""
    states: Path | None = values["state_dir"]
    if states and not values["incremental"]:
        raise KaldiEvError("--state-dir needs --incremental=true")
    if values["incremental"]:
        opt.warn_unused("one_pass", "--incremental=true has no first pass in any case")
    if values["cross_validate"] and (values["incremental"] or values["one_pass"] or values["per_utt"]):
        opt.warn_unused("cross_validate", "it needs a first pass over a whole speaker")
    options = opt.pick(AdaptOptions, values)
    warn_unused_by_methods([options.method], values)
    for name in ("first_beam", "first_max_active") if values["incremental"] or values["one_pass"] else ():
        opt.warn_unused(name, "there is no first pass")
    recogniser = Recogniser.load(ev_dir, graph_dir, [options.method], options, opt.pick(SearchOptions, values))
    adaptation = Adaptation(
        recogniser.inputs, PosteriorSource.UBM if values["one_pass"] else PosteriorSource.FIRST_PASS
    )
    data, tally, totals = DataDir.load(data_dir), UtteranceTally(values["max_skipped"]), GainTotals()
    (references, known), gmm = recogniser.references(data), recogniser.model.gmm

    def recognise(
        speaker: str, utterances: list[Utterance]
    ) -> tuple[str, Transcripts, AdaptationResult, OnlineState | None]:
        if not values["incremental"]:
            guessed = recogniser.guessed(adaptation, utterances)
            adapted = adaptation.adapt_speaker(speaker, guessed)
            return speaker, recogniser.recognise(adaptation.voices(adapted.voice, guessed), guessed), adapted, None
        path = states / file_name(speaker, ".state") if states else None
        state = (
            OnlineState(adaptation, *load_state(path, gmm), path) if path and present(path) else OnlineState(adaptation)
        )
        return speaker, recogniser.recognise_incrementally(state, utterances), state.adapted, state

    hypotheses: Transcripts = {}
    with Outputs() as outputs:
        target, repeats = OutputFolder(decode_dir, outputs), 0
        write = target.open("hyp.txt", recogniser.could_have_written(data))
        write_score = None if references is None else target.open("wer", _is_score)
        speakers = recogniser.speakers(data, values["per_utt"], tally)
        results = ordered_map(lambda item: recognise(*item), speakers, values["num_threads"])
        for speaker, transcripts, adapted, state in progress(
            results, len(data.speakers(values["per_utt"])), "speakers decoded"
        ):
            hypotheses |= transcripts
            totals.add(adapted)
            if states and state:
                outputs.put(states / file_name(speaker, ".state"), encode_state(state.stats, [*state.heard], gmm))
                repeats += state.repeats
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
    totals.iterations.report()
    log.info("%s; %s", tally, totals)
    if references is not None:
        click.echo(score)

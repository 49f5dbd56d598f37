"""Comparing methods on one data directory: their word errors on all of it, and against the amount of speech."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.evaluate.scoring import Score
from kaldi_ev.model.voice import Voice
from kaldi_ev.pipeline.recogniser import EmbeddedDecoder, Transcripts, aligned
from kaldi_ev.pipeline.search import paths_saying, search, sorted_by_word
from kaldi_ev.stats.posteriors import Utterance

log = logging.getLogger(__name__)
FRAMES_A_SECOND = 100
WHOLE = 0  # the "amount" of the table: every utterance is both adapted on and tested


@dataclass(frozen=True)
class CurvePoint:
    """A method's score on the held-out half, after `utterances` a speaker, which last `seconds` on average."""

    method: str
    utterances: int
    seconds: float
    score: Score


@dataclass
class Comparison:
    """Collects each method's hypotheses as `add_speaker` is given the speakers; `table` and `curve` then score them.

    `amounts` are the numbers of utterances that the curve adapts on, and `too_short` counts the speakers who have too
    few. `hypotheses` is keyed by method and amount.
    """

    recogniser: EmbeddedDecoder
    methods: list[str]
    references: Transcripts
    utt2spk: dict[str, str]
    amounts: list[int]
    per_utt: bool = False
    supervised: bool = False
    too_short: int = 0
    hypotheses: dict[tuple[str, int], Transcripts] = field(default_factory=lambda: defaultdict(dict))
    _frames: dict[int, list[int]] = field(default_factory=lambda: defaultdict(list))

    def __post_init__(self) -> None:
        recogniser, options = self.recogniser, self.recogniser.options
        self._decoders = {name: replace(recogniser, options=replace(options, method=name)) for name in self.methods}
        self._unadapted = replace(recogniser, options=replace(options, method="si"))
        self._unsupervised = {name: decoder.adaptation for name, decoder in self._decoders.items()}
        self._supervised = {name: Adaptation(recogniser.inputs.with_options(method=name)) for name in self.methods}

    def add_speaker(self, utterances: Sequence[Utterance]) -> None:
        """Adapt to one speaker by every method and recognise their utterances, for the table and for the curve."""
        guessed = utterances
        if any(adaptation.adapts for adaptation in self._unsupervised.values()):
            guessed = self._unadapted.for_speaker().first_pass(utterances)  # for the curve, and most methods' plans
        for method, decoder in self._decoders.items():
            for unit in [[utterance] for utterance in guessed] if self.per_utt else [guessed]:
                has_same_first = decoder.plan.first == self._unadapted.plan.first
                heard = unit if has_same_first else decoder.for_speaker().first_pass(unit)
                voices = decoder.adaptation.voices(decoder.adaptation.adapt(heard).voice, heard)
                self.hypotheses[method, WHOLE] |= decoder.recognise(voices, heard)
        if self.amounts:
            self._add_to_curve(utterances, guessed)

    def _add_to_curve(self, utterances: Sequence[Utterance], guessed: Sequence[Utterance]) -> None:
        """Adapt on each amount of the speaker's first half, and recognise the second half."""
        recogniser, half = self.recogniser, len(utterances) // 2
        if half < max(self.amounts):  # every point is on the same speakers, and each gave what its label says
            self.too_short += 1
            return
        pool, held_out = guessed[:half], utterances[half:]
        if self.supervised:
            pool = [self._force_aligned(utterance) for utterance in utterances[: max(self.amounts)]]
        for amount in self.amounts:
            self._frames[amount].append(sum(len(utterance.feats) for utterance in pool[:amount]))
            for method, adaptation in (self._supervised if self.supervised else self._unsupervised).items():
                if adaptation.adapts:
                    found = recogniser.recognise(adaptation.for_other_speech.adapt(pool[:amount]).voice, held_out)
                else:
                    found = {utt.key: self.hypotheses[method, WHOLE][utt.key] for utt in held_out}
                self.hypotheses[method, amount] |= found

    @cached_property
    def _graph_and_word_ids(self) -> tuple[Any, dict[str, int]]:
        graph = self.recogniser.graph
        return sorted_by_word(graph.fst), {word: number for number, word in graph.words.items()}

    def _force_aligned(self, utterance: Utterance) -> Utterance:
        """The utterance with an alignment of its transcript, or unchanged if the graph cannot say the transcript."""
        fst, numbers = self._graph_and_word_ids
        words = self.references.get(utterance.key)
        known = words is not None and all(word in numbers for word in words)
        paths = paths_saying(fst, [numbers[word] for word in words or []]) if known else None
        if paths is None:
            log.warning("the graph cannot say the transcript of '%s', so it is not adapted on", utterance.key)
            return utterance
        assert self.recogniser.plan.main.search
        wide = self.recogniser.plan.main.search._replace(beam=200.0)
        return aligned(utterance, search(paths, Voice(self.recogniser.si_model.gmm).likes(utterance.feats), wide))

    def table(self) -> dict[str, Score]:
        """Each method's score on all the references. An utterance that was not recognised counts as all deleted."""
        return {name: Score.of(self.references, self.hypotheses[name, WHOLE], self.utt2spk) for name in self.methods}

    def curve(self) -> list[CurvePoint]:
        """A point for each amount and method, scored on the second halves of the speakers who had enough utterances."""
        points = []
        for amount, frames in self._frames.items():
            for method in self.methods:
                found = self.hypotheses[method, amount]
                tested = {key: words for key, words in self.references.items() if key in found}
                score = Score.of(tested, found, self.utt2spk)
                points.append(CurvePoint(method, amount, sum(frames) / len(frames) / FRAMES_A_SECOND, score))
        return points


def default_amounts(spk2utt: dict[str, list[str]]) -> list[int]:
    """The curve's default numbers of utterances: 1, 2, 4, ... and last half of what the median speaker has."""
    sizes = sorted(map(len, spk2utt.values()))
    most = sizes[len(sizes) // 2] // 2
    return [1 << power for power in range(most.bit_length()) if 1 << power < most] + ([most] if most else [])


def _headings(baselines: Sequence[str]) -> list[str]:
    return ["WER", "95%-interval", "errors", *(f"p-vs-{name}" for name in baselines)]


def _cells(score: Score, others: Sequence[Score]) -> list[str]:
    """A score's rate, interval and count of errors, and its p against each of the `others`."""
    low, high = score.interval()
    tests = ["-" if other is score else f"{score.p_value(other):.3f}" for other in others]
    return [f"{score.rate:.2f}", f"{low:.2f}-{high:.2f}", f"{score.errors.sum()}/{score.words.sum()}", *tests]


def _baselines(methods: Sequence[str]) -> list[str]:
    """The methods that the others are tested against: the first, and `auto` if it is among them."""
    return [methods[0], *(["auto"] if "auto" in methods[1:] else [])]


def _in_columns(rows: list[list[str]]) -> str:
    """The rows as text, with their cells padded into columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in rows)


def format_table(scores: dict[str, Score]) -> str:
    """The text of table.txt: a line for each method, with its errors, their interval and the paired tests."""
    against = _baselines(list(scores))
    rows = [[method, *_cells(score, [scores[name] for name in against])] for method, score in scores.items()]
    return _in_columns([["method", *_headings(against)], *rows])


def format_curve(points: list[CurvePoint]) -> str:
    """The text of curve.txt: a line for each point, tested as in `format_table` against points of the same amount."""
    against = _baselines(list(dict.fromkeys(point.method for point in points)))
    scores = {(point.method, point.utterances): point.score for point in points}
    rows = [["method", "utterances", "seconds", *_headings(against)]]
    for point in points:
        others = [scores[name, point.utterances] for name in against]
        rows.append([point.method, str(point.utterances), f"{point.seconds:.1f}", *_cells(point.score, others)])
    return _in_columns(rows)

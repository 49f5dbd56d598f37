"""The manual's tables, from the files under results/. Each function of TABLES yields a heading and then rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import zip_longest

import numpy as np
from accuracy import METHODS, PEERS, UNITS
from bench import Row, kept
from chain import SEEDS
from decodes import OF_RECIPE
from hypotheses import Run
from takeover import DECODES

from kaldi_ev.evaluate.scoring import Score

Rows = Iterator[Row]
LARGE, SMALL, LIBRISPEECH = "speechocean762", "an4", "mini_librispeech"
CORPORA = {LARGE: LARGE, SMALL: "AN4", LIBRISPEECH: "LibriSpeech"}
_LARGER = LARGE, LIBRISPEECH
TITLES = {"speaker": "whole speaker", "cold": "one utterance"}
SYSTEMS = {  # each unit's first is Kaldi's best
    "speaker.fmllr": "Kaldi's fMLLR",
    "speaker.unadapted": "unadapted",
    "speaker.auto": "**`decode_ev.sh`**",
    "speaker.fast": "`--fast true`",
    "cold.basis-50": "Kaldi's basis fMLLR",
    "cold.unadapted": "unadapted",
    "cold.auto": "**`decode_ev.sh`**",
    "cold.one-pass": "`--one-pass true`",
}
CHAIN_INPUTS = {
    "plain": "no adaptation",
    "ivectors": "i-vectors",
    "replaced": "i-vectors, after `--replace`",
    "ev": "**`make_nnet_input.sh`**",
}
stored = cache(Run.load)


@cache
def rate(corpus: str, name: str) -> str:
    """A stored decode's word error rate, ± half its 95% interval."""
    score = stored(corpus, name).score
    low, high = score.interval()
    return f"{score.rate:.2f}±{(high - low) / 2:.1f}"


def p_value(corpus: str, name: str, other: str) -> str:
    """The p of a paired test between two stored decodes, as a cell. Empty if they are the same one."""
    return "" if name == other else _p(stored(corpus, name).score, stored(corpus, other).score)


def _p(score: Score, other: Score) -> str:
    p = score.p_value(other)
    return "<0.001" if p < 0.001 else f"{p:.2g}"


def headline() -> Rows:
    """The README's word errors on the three corpora."""
    yield "Adapted on", "System", "Printed as", *CORPORA.values()
    for name, label in (
        ("speaker.unadapted", "unadapted"),
        ("cold.basis-50", "Kaldi's basis fMLLR, tuned"),
        ("cold.auto", "**kaldi_ev**"),
        ("speaker.fmllr", "Kaldi's fMLLR"),
        ("speaker.auto", "**kaldi_ev**"),
    ):
        title = TITLES[name.split(".")[0]] * label.startswith("Kaldi")
        yield title, label, f"`{OF_RECIPE[name].out}`", *(rate(corpus, name) for corpus in CORPORA)


def _cells(corpus: str, name: str, peer: str) -> tuple[str, str]:
    """A decode's error rate with its LM weight, and its p against `peer`."""
    return f"{rate(corpus, name)} ({stored(corpus, name).lm_weight})", p_value(corpus, name, peer)


def against_kaldi() -> Rows:
    """Each system's errors on each corpus, with p against Kaldi's best for that unit."""
    yield "Adapted on", "System", *(cell for title in CORPORA.values() for cell in (title, "p"))
    peers: dict[str, str] = {}
    for name, label in SYSTEMS.items():
        peer = peers.setdefault(unit := name.split(".")[0], name)
        yield TITLES[unit] * (name == peer), label, *(cell for each in CORPORA for cell in _cells(each, name, peer))


def _harmed(corpus: str, name: str) -> list[bool]:
    """For each speaker, whether the decode has significantly more errors than the unadapted one."""
    adapted, plain = (stored(corpus, each).score for each in (name, f"{name.split('.')[0]}.unadapted"))
    found = []
    for mine in (adapted.speakers == each for each in np.unique(adapted.speakers)):
        after, before = (Score(each.words[mine], each.edits[mine]) for each in (adapted, plain))
        found.append(after.rate > before.rate and after.p_value(before) < 0.1)  # which is two-sided
    return found


def harm() -> Rows:
    """The number of speakers whom adaptation harms, for Kaldi's method and for ours."""
    yield "Adapted on", "Kaldi's", "`decode_ev.sh`"
    for unit, peer in (("speaker", "fmllr"), ("cold", "basis-50")):
        sides = ([one for corpus in CORPORA for one in _harmed(corpus, f"{unit}.{each}")] for each in (peer, "auto"))
        yield TITLES[unit], *(f"{sum(side)} of {len(side)}" for side in sides)


def harder() -> Rows:
    """Errors on children, and through a new microphone."""
    yield "Case", "Per", "Kaldi's", "`auto`", "p"
    for label, corpus, part, units in (
        ("speechocean762's children, a space from adults", LARGE, "children", UNITS),
        ("AN4, a new microphone", SMALL, "channel", UNITS[1:]),
    ):
        for unit in units:
            theirs, ours = (f"{part}.{unit}.{each}" for each in (PEERS[unit], "auto"))
            yield (
                label * (unit == units[0]),
                unit,
                rate(corpus, theirs),
                rate(corpus, ours),
                p_value(corpus, ours, theirs),
            )


def methods() -> Rows:
    """Every method's errors on AN4, in two halves side by side."""
    yield ("Method", "Per utterance", "Per speaker") * 2
    rows = [
        (f"`{name.replace('--', ' --')}`", *(rate(SMALL, f"methods.{unit}.{name}") for unit in UNITS))
        for name in METHODS
    ]
    half = (len(rows) + 1) // 2
    for left, right in zip_longest(rows[:half], rows[half:], fillvalue=()):
        yield *left, *right


def control() -> Rows:
    """Errors of fMLLR and of `auto`, each with and without blending and cross-validation."""
    yield "Estimate", "Blending and cross-validation", *(cell for each in _LARGER for cell in (CORPORA[each], "p"))
    for name, label, extras in (
        ("speaker.fmllr", "Kaldi's fMLLR", "no"),
        ("speaker.control", "fMLLR", "yes"),
        ("speaker.bare", "`auto`", "no"),
        ("speaker.auto", "`auto`", "yes"),
    ):
        yield label, extras, *(cell for corpus in _LARGER for cell in _cells(corpus, name, "speaker.auto"))


def decoding() -> Rows:
    """CPU time of each decoding script on the two larger corpora, and its ratio to Kaldi's."""
    yield "Adapted on", "Script", *(cell for each in _LARGER for cell in (CORPORA[each], "Ratio"))
    peers: dict[str, str] = {}
    for name, label in SYSTEMS.items():
        if not name.endswith("unadapted"):
            peer = peers.setdefault(unit := name.split(".")[0], name)
            times = [(_seconds(corpus, name), _seconds(corpus, peer)) for corpus in _LARGER]
            cells = (cell for own, other in times for cell in (f"{own:.0f} s", f"{own / other:.2f}"))
            yield TITLES[unit] * (name == peer), label, *cells


def _seconds(corpus: str, name: str) -> float:
    if not (seconds := stored(corpus, name).seconds):
        raise ValueError(f"{name} of {corpus} is not timed; run egs/experiments/speed.py with `decode`")
    return seconds


def sat() -> Rows:
    """CPU time of speaker-adaptive training."""
    yield "Corpus", "`train_sat_ev.sh`", "`train_sat.sh`", "Ratio"
    for corpus in _LARGER:
        ours, theirs = map(int, kept(f"sat-{corpus}")[0])
        yield CORPORA[corpus], f"{ours} s", f"{theirs} s", f"{ours / theirs:.2f}"


def _both_sides(*parts: str) -> Rows:
    """The rows of those parts of speed.py that run a program of ours and one of Kaldi's."""
    yield "Ours", "Kaldi's", "Our CPU", "Kaldi's CPU", "Ratio", "Our memory", "Kaldi's memory"
    for *names, ours, theirs, our_peak, their_peak in (row for part in parts for row in kept(part)):
        ratio, peaks = float(ours) / float(theirs), (f"{int(each):,} MB" for each in (our_peak, their_peak))
        yield *names, f"{ours} s", f"{theirs} s", f"{ratio:.2f}", *peaks


def costs() -> Rows:
    """Our commands on tables and our aligning scripts, against Kaldi's."""
    return _both_sides("tables", "align")


def hour() -> Rows:
    """The decoding scripts on one utterance of an hour."""
    return _both_sides("hour")


def own_costs() -> Rows:
    """The rows of speed.py that have no peer in Kaldi."""
    yield "Measure", "Value"
    for part in ("memory", "growth", "threads", "scoring"):
        yield from kept(part)


def small_spaces() -> Rows:
    """The size and the errors of the space mllr-b, beside the linear one."""
    yield "Corpus", "Space", "`final.ev` over `final.mdl`", "Errors, whole speaker", "Errors, one utterance"
    for corpus in _LARGER:
        for space, size in kept(f"sizes-{corpus}"):
            rates = (stored(corpus, f"{unit}.{space.replace('linear', 'auto')}").score.rate for unit in TITLES)
            yield CORPORA[corpus] * (space == "linear"), f"`{space}`", size, *(f"{each:.2f}" for each in rates)


def large() -> Rows:
    """The rows that large.py stored, a line for each measure."""
    yield "Gaussians", "Measure", "Ours", "Kaldi's", "Ratio"
    measures = "decoding, CPU seconds", "a job's peak memory, MB", "word errors, %", "`final.ev` and `final.mdl`, MB"
    for gaussians, *figures in kept(f"large-{LIBRISPEECH}"):
        for measure, ours, theirs in zip(measures, figures[::2], figures[1::2], strict=True):
            title = f"{int(gaussians):,}" * (measure == measures[0])
            yield title, measure, ours, theirs, f"{float(ours) / float(theirs):.2f}"


def scale() -> Rows:
    """The rows that scale.py stored."""
    adapting = "Weights, first utterance", "Weights, each further one", "Model, each further one"
    yield "Space", "CPU to fit", "Memory to fit", "`final.ev`", *adapting
    yield from kept("scale-150000-1000")


def many_speakers() -> Rows:
    """The rows that many_speakers.py stored."""
    yield "Speakers", "CPU", "Memory"
    yield from kept("speakers-10000-960-13")


def takeover() -> Rows:
    """Errors of Kaldi's AN4 recipe, with its own steps and with ours."""
    yield "Steps", "SAT", "MMI", "MMI on SAT's transforms", "Utterances with chain supervision"
    for side, label in (("kaldi", "Kaldi's"), ("ours", "ours")):
        yield label, *(rate("takeover", f"{side}.{name}") for name in DECODES), kept(f"takeover-{side}")[0][0]


def takeover_librispeech() -> Rows:
    """Each stage's CPU time and the final errors of Kaldi's mini_librispeech, with and without --replace."""
    stages, sides = kept("takeover-librispeech"), ("kaldi.librispeech", "ours.librispeech")
    yield "CPU seconds", "Kaldi's", "`--replace`"
    yield from stages
    yield "**all**", *(f"**{sum(int(stage[column]) for stage in stages)}**" for column in (1, 2))
    yield f"**word errors** (p {p_value('takeover', *sides)})", *(f"**{rate('takeover', side)}**" for side in sides)


def finding() -> Rows:
    """Errors with the speakers found, and the share of what the true labels gain that they win back."""
    yield "Speakers", "System", *(cell for each in _LARGER for cell in (CORPORA[each], "p", "Gain won back"))
    for name, speakers, system in (
        ("cold", "none: each utterance alone", "`decode_ev.sh`"),
        ("fmllr", "true labels", "Kaldi's fMLLR"),
        ("labels", "true labels", "`decode_ev.sh`"),
        ("found", "none", "**`--find-speakers true`**"),
        ("shared", "three to a label", "`--find-speakers true`"),
        ("unlabelled", "none", "the same, in a space with no labels"),
    ):
        cells = []
        for corpus in _LARGER:
            cold, labels, own = (stored(corpus, f"finding.{each}").score.rate for each in ("cold", "labels", name))
            share = "" if name in ("cold", "fmllr", "labels") else f"{(cold - own) / (cold - labels):.0%}"
            cells += [*_cells(corpus, f"finding.{name}", "finding.labels"), share]
        yield speakers, system, *cells


def finding_few() -> Rows:
    """Errors with the speakers found, where each has few utterances."""
    yield "Utterances a speaker, at most", *(cell for each in _LARGER for cell in (CORPORA[each], "p"))
    for name, label in (("cold", "cold decoding"), ("few1", "1"), ("few2", "2"), ("few5", "5")):
        yield label, *(cell for each in _LARGER for cell in _cells(each, f"finding.{name}", "finding.cold"))


def finding_groups() -> Rows:
    """How good the groups are, and what finding them costs."""
    columns = []
    for corpus in _LARGER:
        decoding, added, *quality = kept(f"finding-labelled-{corpus}")[0]
        speakers = len(set(stored(corpus, "finding.labels").score.speakers))
        times = f"{decoding} s", f"{added} s", f"{float(added) / float(decoding):.1%}"
        columns.append([speakers, *quality, *kept(f"finding-unlabelled-{corpus}")[0], *times])
    measures = "speakers found", "purity", "coverage"
    names = "true speakers", *measures, *(f"{each}, in the space with no labels" for each in measures)
    costs = "the decode's own jobs", "all the rest, finding included", "the rest as a share of those jobs"
    yield "Measure", *(CORPORA[each] for each in _LARGER)
    yield from zip((*names, *costs), *columns, strict=True)


def finding_scale() -> Rows:
    """The cost and the quality of grouping many generated voiceprints."""
    yield "Utterances", "CPU", "Peak memory", "Speakers found", "Purity", "Coverage"
    for utterances, seconds, megabytes, speakers, *quality in kept(f"finding-scale-{LARGE}"):
        yield f"{int(utterances):,}", f"{seconds} s", f"{int(megabytes):,} MB", f"{int(speakers):,}", *quality


def _over_seeds(corpus: str, name: str, seeds: Sequence[str]) -> Score:
    """The decodes of a chain row as one, in which each utterance occurs once for each of the `seeds`."""
    scores = [stored(corpus, f"chain.{name}.{seed}").score for seed in seeds]
    parts = zip(*((each.words, each.edits, each.speakers) for each in scores), strict=True)
    return Score(*map(np.concatenate, parts))


def _chain_rows(corpus: str, rows: Sequence[str], seeds: Sequence[str]) -> Rows:
    """The errors of chain.py's `rows` over the `seeds`, and how they differ from those with Kaldi's i-vectors."""
    yield "Adapted on", "Input", "Word errors", *["Seeds"] * (len(seeds) > 1), "Against i-vectors", "p"
    for unit, title in TITLES.items():
        peer = _over_seeds(corpus, f"{unit}.ivectors", seeds)
        for row in rows:
            score = _over_seeds(corpus, f"{unit}.{row}", seeds)
            each = ", ".join(f"{_over_seeds(corpus, f'{unit}.{row}', [seed]).rate:.2f}" for seed in seeds)
            against = ("", "") if row == "ivectors" else (f"{score.rate / peer.rate - 1:+.1%}", _p(score, peer))
            yield title * (row == rows[0]), CHAIN_INPUTS[row], f"{score.rate:.2f}", *[each] * (len(seeds) > 1), *against


def chain_speechocean() -> Rows:
    """Chain models on speechocean762."""
    return _chain_rows(LARGE, list(CHAIN_INPUTS), SEEDS)


def chain_librispeech() -> Rows:
    """Chain models on LibriSpeech."""
    return _chain_rows(LIBRISPEECH, list(CHAIN_INPUTS), SEEDS)


def chain_large() -> Rows:
    """One pair of larger chain models on speechocean762."""
    return _chain_rows(LARGE, ["ivectors", "ev"], ["large"])


def chain_cost() -> Rows:
    """The CPU time of making each input, for the training set and both test sets."""
    yield "Corpus", "I-vectors", "Our input", "Ratio"
    for corpus in _LARGER:
        theirs, ours = map(float, kept(f"chain-cost-{corpus}")[0])
        yield CORPORA[corpus], f"{theirs:.0f} s", f"{ours:.0f} s", f"{ours / theirs:.2f}"


_CHAIN = chain_speechocean, chain_librispeech, chain_large, chain_cost
_FINDING = finding, finding_few, finding_groups, finding_scale
_ACCURACY = headline, against_kaldi, harm, harder, methods, control, takeover, takeover_librispeech
_SPEED = decoding, sat, costs, hour, own_costs, small_spaces, large, scale, many_speakers
TABLES: dict[str, Callable[[], Rows]] = {each.__name__: each for each in (*_ACCURACY, *_SPEED, *_FINDING, *_CHAIN)}


def markdown(name: str) -> str:
    """The table `name` as Markdown."""
    head, *rows = ("|" + "".join(f" {cell} |" if cell else " |" for cell in row) + "\n" for row in TABLES[name]())
    return "".join([head, "|---" * (head.count("|") - 1) + "|\n", *rows])

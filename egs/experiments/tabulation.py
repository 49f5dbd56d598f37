"""The manual's tables, from the files under results/. Each function of TABLES yields a heading and then rows.

Every column has a heading, and every cell holds one thing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np
from accuracy import METHODS, PEERS, UNITS
from bench import Row, kept
from chain import SEEDS
from conditions import ELSEWHERE, WITH_FINDING, runs_of
from decodes import LARGER
from finding import CONDITIONS
from hypotheses import Run
from takeover import DECODES

from kaldi_ev.evaluate.scoring import Score

Rows = Iterator[Row]
OCEAN, AN4, LIBRISPEECH = "speechocean762", "an4", "mini_librispeech"
CORPORA = {OCEAN: OCEAN, LIBRISPEECH: "LibriSpeech", AN4: "AN4"}
TITLES = {"speaker": "whole speaker", "cold": "one utterance"}
KALDIS = {"speaker": "speaker.fmllr", "cold": "cold.basis-50"}  # Kaldi's best for each unit
SYSTEMS = {
    "speaker.fmllr": "Kaldi's fMLLR",
    "speaker.unadapted": "unadapted",
    "speaker.replaced": "**after `--replace`**",
    "speaker.auto": "`decode_ev.sh`",
    "speaker.fast": "`decode_ev.sh --fast true`",
    "cold.basis-50": "Kaldi's basis fMLLR",
    "cold.basis-200": "basis fMLLR, as shipped",
    "cold.unadapted": "unadapted",
    "cold.replaced": "**after `--replace`**",
    "cold.auto": "`decode_ev.sh`",
    "cold.one-pass": "`decode_ev.sh --one-pass true`",
}
CHAIN_INPUTS = {
    "plain": "no adaptation",
    "ivectors": "i-vectors",
    "replaced": "i-vectors, after `--replace`",
    "ev": "**`make_nnet_input.sh`**",
}
KINDS_OF_SPEECH = {"cv": "Common Voice", "noise": "in noise", "phone": "by telephone", "room": "in an echoing room"}
WITHOUT_SPACE = {"unadapted": "unadapted", "fmllr": "Kaldi's fMLLR", "auto": "**`decode_ev.sh`**"}
NONE = "n/a"  # in a cell that would compare a row with itself
ERRORS = "Word errors (%)", "95% interval", "LM weight", "p"  # the headings for `_errors`
stored = cache(Run.load)


def _unit(name: str) -> str:
    return name.split(".")[0]


def rate(corpus: str, name: str) -> str:
    """A stored decode's word error rate."""
    return f"{stored(corpus, name).score.rate:.2f}"


@cache
def interval(corpus: str, name: str) -> str:
    """The 95% interval of a stored decode's word error rate, over speakers."""
    return "{:.1f} to {:.1f}".format(*stored(corpus, name).score.interval())


def p_value(corpus: str, name: str, other: str) -> str:
    """The p of a paired test between two stored decodes."""
    return NONE if name == other else shown_p(stored(corpus, name).score, stored(corpus, other).score)


def shown_p(score: Score, other: Score) -> str:
    """The p of a paired test between two scores, as a table shows it."""
    p = score.p_value(other)
    return "<0.001" if p < 0.001 else f"{p:.2g}"


def _errors(corpus: str, name: str, peer: str) -> Row:
    """The cells under ERRORS for a stored decode. p is against `peer`."""
    return rate(corpus, name), interval(corpus, name), stored(corpus, name).lm_weight, p_value(corpus, name, peer)


def headline() -> Rows:
    """The README's word errors: each recipe before and after --replace, and the difference with its interval."""
    yield "Corpus", "Adapted on", "Unadapted", "Kaldi", "After `--replace`", "Change", "95% interval of the change", "p"
    for corpus, title in CORPORA.items():
        for unit, theirs in KALDIS.items():
            ours = f"{unit}.replaced"
            after, before = stored(corpus, ours).score, stored(corpus, theirs).score
            rates = rate(corpus, f"{unit}.unadapted"), rate(corpus, theirs), f"**{rate(corpus, ours)}**"
            change = f"{after.rate - before.rate:+.1f}", "{:+.1f} to {:+.1f}".format(*after.interval(before))
            yield title, TITLES[unit], *rates, *change, shown_p(after, before)


def elsewhere() -> Rows:
    """The README's word errors on speech unlike the training data."""
    yield "Speech", "Adapted on", "Kaldi", "kaldi_ev", "Relative change", "p"
    for unit, peer, test_sets in (("cold", "basis", ELSEWHERE), ("speaker", "fmllr", ELSEWHERE[1:])):
        for test_set in test_sets:
            theirs, ours = (stored(LIBRISPEECH, f"conditions.{test_set}.{unit}.{n}").score for n in (peer, "auto"))
            rates = f"{theirs.rate:.2f}", f"**{ours.rate:.2f}**", f"{ours.rate / theirs.rate - 1:+.0%}"
            yield KINDS_OF_SPEECH[test_set], TITLES[unit], *rates, shown_p(ours, theirs)


def simulation() -> Rows:
    """Our errors with and without simulated speakers, on every test set but those of the picture."""
    yield "Corpus", "Set", "Adapted on", "Errors with `--simulate=false` (%)", "Errors by default (%)", "p"
    for corpus in (LIBRISPEECH, OCEAN, AN4):
        for test_set, system in runs_of(corpus):
            if system.endswith(".auto") and not test_set.startswith("snr"):
                without, ours = (f"conditions.{test_set}.{_unit(system)}.{each}" for each in ("unsimulated", "auto"))
                errors = rate(corpus, without), rate(corpus, ours), p_value(corpus, ours, without)
                yield CORPORA[corpus], f"`{test_set}`", TITLES[_unit(system)], *errors


def control_elsewhere() -> Rows:
    """Whole speakers unlike the training data: what needs no eigenvoices, against all of auto."""
    yield "Set", "Errors of the control (%)", "Errors of `auto` (%)", "p"
    for test_set in ELSEWHERE[1:]:
        names = [f"conditions.{test_set}.speaker.{each}" for each in ("control", "auto")]
        yield f"`{test_set}`", *(rate(LIBRISPEECH, name) for name in names), p_value(LIBRISPEECH, *names)


def retrained() -> Rows:
    """Cold utterances: Kaldi on a model that was trained again on simulated speech, and we on both models."""
    yield "Set", "Kaldi, retrained model (%)", "Ours, original model (%)", "p", "Ours, retrained model (%)", "p"
    for test_set in ELSEWHERE:
        kaldis, *ours = (f"conditions.{test_set}.cold.{each}" for each in ("retrained-basis", "auto", "retrained-auto"))
        cells = (cell for name in ours for cell in (rate(LIBRISPEECH, name), p_value(LIBRISPEECH, name, kaldis)))
        yield f"`{test_set}`", rate(LIBRISPEECH, kaldis), *cells


def simulated_decoding() -> Rows:
    """The cost of decoding cold utterances with simulated speakers, against basis fMLLR."""
    yield "Set", "Our CPU", "Kaldi's CPU", "CPU ratio", "Our memory", "Kaldi's memory"
    for name, ours, kaldis, *memory in kept("conditions-decoding"):
        yield f"`{name}`", f"{ours} s", f"{kaldis} s", f"{int(ours) / int(kaldis):.2f}", *(f"{mb} MB" for mb in memory)


def simulated_training() -> Rows:
    """The simulation's part in the time of training."""
    yield "Copies of the training set", "CPU time of `kaldi-ev train`", "Of that, the simulation"
    for times, *seconds in kept("conditions-training"):
        yield times, *(f"{each} s" for each in seconds)


def against_kaldi(corpus: str) -> Rows:
    """Each system's errors, with p against Kaldi's best for that unit."""
    yield "Adapted on", "System", *ERRORS
    for name, label in SYSTEMS.items():
        yield TITLES[_unit(name)], label, *_errors(corpus, name, KALDIS[_unit(name)])


def _harmed(corpus: str, name: str) -> list[bool]:
    """For each speaker, whether the decode has significantly more errors than the unadapted one."""
    adapted, plain = (stored(corpus, each).score for each in (name, f"{_unit(name)}.unadapted"))
    found = []
    for mine in (adapted.speakers == each for each in np.unique(adapted.speakers)):
        after, before = (Score(each.words[mine], each.edits[mine]) for each in (adapted, plain))
        found.append(after.rate > before.rate and after.p_value(before) < 0.1)  # which is two-sided
    return found


def harm() -> Rows:
    """The number of speakers whom adaptation harms, for Kaldi's method and for ours."""
    yield "Adapted on", "Speakers", "Harmed by Kaldi's method", "Harmed after `--replace`", "Harmed by `decode_ev.sh`"
    for unit, peer in KALDIS.items():
        names = peer, f"{unit}.replaced", f"{unit}.auto"
        sides = [[one for corpus in CORPORA for one in _harmed(corpus, name)] for name in names]
        yield TITLES[unit], len(sides[0]), *map(sum, sides)


def harder() -> Rows:
    """Errors on children, and through a new microphone."""
    yield "Case", "Adapted on", "Errors with fMLLR or basis fMLLR (%)", "Errors with `auto` (%)", "p"
    for label, corpus, part, units in (
        ("children", OCEAN, "children", UNITS),
        ("a new microphone", AN4, "channel", UNITS[1:]),
    ):
        for unit in units:
            theirs, ours = (f"{part}.{unit}.{each}" for each in (PEERS[unit], "auto"))
            title = TITLES.get(unit, TITLES["cold"])
            yield label, title, rate(corpus, theirs), rate(corpus, ours), p_value(corpus, ours, theirs)


def methods() -> Rows:
    """Every method's errors on AN4."""
    yield "`--method`", "Option of `train`", "Errors, one utterance (%)", "Errors, whole speaker (%)"
    for name in METHODS:
        method, _, option = name.partition("--")
        yield f"`{method}`", f"`--{option}`" if option else "none", *(rate(AN4, f"methods.{u}.{name}") for u in UNITS)


def control() -> Rows:
    """Errors of fMLLR and of `auto`, each with and without blending and cross-validation."""
    yield "Corpus", "Estimate", "Blending and cross-validation", *ERRORS
    for corpus in LARGER:
        for name, label, extras in (
            ("speaker.fmllr", "Kaldi's fMLLR", "no"),
            ("speaker.control", "our fMLLR", "yes"),
            ("speaker.bare", "`auto`", "no"),
            ("speaker.auto", "`auto`", "yes"),
        ):
            yield CORPORA[corpus], label, extras, *_errors(corpus, name, "speaker.auto")


def control_cold() -> Rows:
    """Errors of `auto` on single utterances, with and without blending."""
    yield "Corpus", "Estimate", "Blending", *ERRORS
    for corpus in LARGER:
        for name, label, blends in (
            ("cold.basis-50", "Kaldi's basis fMLLR", "no"),
            ("cold.bare", "`auto`", "no"),
            ("cold.auto", "`auto`", "yes"),
        ):
            yield CORPORA[corpus], label, blends, *_errors(corpus, name, "cold.basis-50")


def decoding() -> Rows:
    """CPU time of each decoding script on the two larger corpora, and its ratio to Kaldi's."""
    yield "Corpus", "Adapted on", "System", "CPU time", "Ratio to Kaldi's"
    for corpus in LARGER:
        for name, label in SYSTEMS.items():
            if not name.endswith(("unadapted", "replaced", "basis-200")):
                own, theirs = _seconds(corpus, name), _seconds(corpus, KALDIS[_unit(name)])
                yield CORPORA[corpus], TITLES[_unit(name)], label, f"{own:.0f} s", f"{own / theirs:.2f}"


def _seconds(corpus: str, name: str) -> float:
    if not (seconds := stored(corpus, name).seconds):
        raise ValueError(f"{name} of {corpus} is not timed; run egs/experiments/speed.py with `decode`")
    return seconds


def sat() -> Rows:
    """CPU time of speaker-adaptive training."""
    yield "Corpus", "`train_sat_ev.sh`", "`train_sat.sh`", "Ratio"
    for corpus in LARGER:
        ours, theirs = map(int, kept(f"sat-{corpus}")[0])
        yield CORPORA[corpus], f"{ours} s", f"{theirs} s", f"{ours / theirs:.2f}"


def _both_sides(*parts: str) -> Rows:
    """The rows of those parts of speed.py that run a program of ours and one of Kaldi's."""
    yield "Ours", "Kaldi's", "Our CPU", "Kaldi's CPU", "CPU ratio", "Our memory", "Kaldi's memory"
    for *names, ours, theirs, our_peak, their_peak in (row for part in parts for row in kept(part)):
        ratio, peaks = float(ours) / float(theirs), (f"{int(each):,} MB" for each in (our_peak, their_peak))
        yield *names, f"{ours} s", f"{theirs} s", f"{ratio:.2f}", *peaks


def costs() -> Rows:
    """Our commands on tables and our aligning scripts, against Kaldi's."""
    return _both_sides("tables", "align")


def hour() -> Rows:
    """The decoding scripts on one utterance of an hour."""
    return _both_sides("hour")


def short() -> Rows:
    """The decoding scripts on six utterances."""
    return _both_sides("short")


def own_costs() -> Rows:
    """The rows of speed.py that have no peer in Kaldi."""
    yield "Measure", "Value"
    for part in ("memory", "growth", "threads", "scoring"):
        yield from kept(part)


def small_spaces() -> Rows:
    """The size and the errors of the small spaces, beside the linear one."""
    yield "Corpus", "Space", "Size, in times `final.mdl`", "Errors, whole speaker (%)", "Errors, one utterance (%)"
    for corpus in LARGER:
        for space, size in kept(f"sizes-{corpus}"):
            rates = (rate(corpus, f"{unit}.{space.replace('linear', 'auto')}") for unit in TITLES)
            yield CORPORA[corpus], f"`{space}`", size, *rates


def large() -> Rows:
    """The decodes that large.py measured."""
    yield "Gaussians", "Script", "CPU time", "Ratio to Kaldi's", "Memory of a job", "Word errors (%)"
    for gaussians, *figures in kept(f"large-{LIBRISPEECH}"):
        ours, theirs = figures[0:6:2], figures[1:6:2]
        for script, (seconds, megabytes, errors) in (("`decode_fmllr.sh`", theirs), ("`decode_ev.sh`", ours)):
            ratio = float(seconds) / float(theirs[0])
            yield f"{int(gaussians):,}", script, f"{seconds} s", f"{ratio:.2f}", f"{megabytes} MB", errors


def large_sizes() -> Rows:
    """The sizes of the files behind those decodes."""
    yield "Gaussians", "`final.mdl`", "`final.ev`", "Ratio"
    for gaussians, *_, space, model in kept(f"large-{LIBRISPEECH}"):
        yield f"{int(gaussians):,}", f"{model} MB", f"{space} MB", f"{float(space) / float(model):.2f}"


def scale() -> Rows:
    """The rows that scale.py stored."""
    adapting = "Weights, first utterance", "Weights, each further one", "Model, each further one"
    yield "Space", "CPU to fit", "Memory to fit", "`final.ev`", *adapting
    yield from kept("scale-150000-1000")


def many_speakers() -> Rows:
    """The rows that many_speakers.py stored."""
    yield "Speakers", "CPU time", "Memory"
    yield from kept("speakers-10000-960-13")


def takeover() -> Rows:
    """Errors of Kaldi's AN4 and mini_librispeech recipes, before and after --replace."""
    yield "Recipe", "Decode", "Errors before (%)", "Errors after `--replace` (%)", "p"
    labels = [("AN4", each) for each in ("SAT", "MMI", "MMI, on the SAT decode's transforms")]
    for name, label in zip((*DECODES, "librispeech"), (*labels, ("mini_librispeech", "SAT")), strict=True):
        sides = f"kaldi.{name}", f"ours.{name}"
        yield *label, *(rate("takeover", side) for side in sides), p_value("takeover", *sides)


def takeover_supervision() -> Rows:
    """The utterances that later stages of Kaldi's AN4 recipe can use, before and after --replace."""
    yield "Later stage", "Utterances before", "Utterances after `--replace`"
    sides = (kept(f"takeover-{side}")[0][:2] for side in ("kaldi", "ours"))
    yield from zip(("chain supervision, of `train`", "`make_fmllr_feats.sh`, of `test`"), *sides, strict=True)


def takeover_librispeech() -> Rows:
    """Each stage's CPU time in Kaldi's mini_librispeech, before and after --replace."""
    stages = kept("takeover-librispeech")
    yield "Stage", "CPU seconds before", "CPU seconds after `--replace`"
    yield from stages
    yield "**all**", *(f"**{sum(int(stage[column]) for stage in stages)}**" for column in (1, 2))


def finding(corpus: str) -> Rows:
    """Errors with the speakers found, and the share of what the true labels gain that they win back."""
    yield "Labels given", "System", *ERRORS, "Gain won back"
    for name, labels, system in (
        ("cold", "none", "`decode_ev.sh`"),
        ("labels", "true", "`decode_ev.sh`"),
        ("fmllr", "true", "Kaldi's fMLLR"),
        ("found", "none", "**`--find-speakers true`**"),
    ):
        cold, true, own = (stored(corpus, f"finding.{each}").score.rate for each in ("cold", "labels", name))
        share = NONE if name in ("cold", "fmllr", "labels") else f"{(cold - own) / (cold - true):.0%}"
        yield labels, system, *_errors(corpus, f"finding.{name}", "finding.labels"), share


def finding_conditions() -> Rows:
    """The groups that are found in speech unlike the training data."""
    yield "Set", "True speakers", "Speakers found", "Purity", "Coverage"
    for name in CONDITIONS:
        yield f"`{name}`", *kept(f"finding-set-{name}")[0]


def finding_simulated() -> Rows:
    """The errors of speakers who were found, with simulated speakers in final.ev."""
    errors = "Errors, each utterance alone (%)", "Errors, true speakers (%)", "Errors, speakers found (%)"
    yield "Corpus", "Set", *errors, "p", "Gain won back"
    for corpus, name in ((OCEAN, "dev"), *((LIBRISPEECH, name) for name in WITH_FINDING)):
        cold, found = (stored(corpus, f"conditions.{name}.cold.{each}").score for each in ("auto", "found"))
        true, share = "not run", NONE
        if (name, "speaker.auto") in runs_of(corpus):
            best = stored(corpus, f"conditions.{name}.speaker.auto").score.rate
            true, share = f"{best:.2f}", f"{(cold.rate - found.rate) / (cold.rate - best):.0%}"
        yield CORPORA[corpus], f"`{name}`", f"{cold.rate:.2f}", true, f"{found.rate:.2f}", shown_p(found, cold), share


def no_space() -> Rows:
    """Errors on a model with no final.ev, with p against Kaldi's best for that amount of speech."""
    yield "Corpus", "Adapted on", "System", *ERRORS
    for corpus in LARGER:
        cold = [f"no_space.cold.{each}" for each in ("unadapted", "fmllr")]
        for unit, kaldis in (("speaker", ["finding.fmllr"]), ("cold", cold)):
            best = min(kaldis, key=lambda name: stored(corpus, name).score.rate)
            for name in (*kaldis, f"no_space.{unit}.auto"):
                system = WITHOUT_SPACE[name.rpartition(".")[2]]
                yield CORPORA[corpus], TITLES[unit], system, *_errors(corpus, name, best)


def finding_groups() -> Rows:
    """How good the groups are, and what finding them costs."""
    columns = []
    for corpus in LARGER:
        decoding, added, *quality = kept(f"finding-labelled-{corpus}")[0]
        speakers = len(set(stored(corpus, "finding.labels").score.speakers))
        times = f"{decoding} s", f"{added} s", f"{float(added) / float(decoding):.1%}"
        columns.append([speakers, *quality, *kept(f"finding-unlabelled-{corpus}")[0], *times])
    measures = "speakers found", "purity", "coverage"
    names = "true speakers", *measures, *(f"{each}, with no labels for `final.ev`" for each in measures)
    costs = (
        "CPU time of the decoding jobs",
        "CPU time of all else, finding included",
        "all else, as a share of those jobs",
    )
    yield "Measure", *(CORPORA[each] for each in LARGER)
    yield from zip((*names, *costs), *columns, strict=True)


def finding_scale() -> Rows:
    """The cost and the quality of grouping many generated voiceprints."""
    yield "Utterances", "CPU", "Peak memory", "Speakers found", "Purity", "Coverage"
    for utterances, seconds, megabytes, speakers, *quality in kept(f"finding-scale-{OCEAN}"):
        yield f"{int(utterances):,}", f"{seconds} s", f"{int(megabytes):,} MB", f"{int(speakers):,}", *quality


def _over_seeds(corpus: str, name: str, seeds: Sequence[str]) -> Score:
    """The decodes of a chain row as one, in which each utterance occurs once for each of the `seeds`."""
    scores = [stored(corpus, f"chain.{name}.{seed}").score for seed in seeds]
    parts = zip(*((each.words, each.edits, each.speakers) for each in scores), strict=True)
    return Score(*map(np.concatenate, parts))


def chain(corpus: str, rows: Sequence[str] = (*CHAIN_INPUTS,), seeds: Sequence[str] = SEEDS) -> Rows:
    """The errors of chain.py's `rows` over the `seeds`, and how they differ from those with Kaldi's i-vectors."""
    shown = seeds if len(seeds) > 1 else ()
    yield "Adapted on", "Input", "Word errors (%)", "Relative change", "p", *(f"Seed {seed}" for seed in shown)
    for unit, title in TITLES.items():
        peer = _over_seeds(corpus, f"{unit}.ivectors", seeds)
        for row in rows:
            score = _over_seeds(corpus, f"{unit}.{row}", seeds)
            change = f"{score.rate / peer.rate - 1:+.1%}"
            against = (NONE, NONE) if row == "ivectors" else (change, shown_p(score, peer))
            each = (rate(corpus, f"chain.{unit}.{row}.{seed}") for seed in shown)
            yield title, CHAIN_INPUTS[row], f"{score.rate:.2f}", *against, *each


def chain_simulated() -> Rows:
    """One chain model on our input from a final.ev with simulated speakers, against the three seeds without."""
    yield "Adapted on", "Errors without, three seeds (%)", "Errors with simulated speakers (%)", "p"
    for unit, title in TITLES.items():
        without = _over_seeds(OCEAN, f"{unit}.ev", SEEDS)
        ours = _over_seeds(f"simulated/{OCEAN}", f"{unit}.ev", SEEDS[:1] * len(SEEDS))
        yield title, f"{without.rate:.2f}", f"{ours.rate:.2f}", shown_p(ours, without)


def chain_cost() -> Rows:
    """The CPU time of making each input, for the training set and both test sets."""
    yield "Corpus", "I-vectors", "Our input", "Ratio"
    for corpus in LARGER:
        theirs, ours = map(float, kept(f"chain-cost-{corpus}")[0])
        yield CORPORA[corpus], f"{theirs:.0f} s", f"{ours:.0f} s", f"{ours / theirs:.2f}"


_SIMULATED = elsewhere, simulation, control_elsewhere, retrained, simulated_decoding, simulated_training
_FINDING = finding_conditions, finding_simulated, finding_groups, finding_scale
_ACCURACY = headline, no_space, harm, harder, methods, control, control_cold, takeover, takeover_supervision
_SPEED = decoding, sat, costs, hour, short, own_costs, small_spaces, large, large_sizes, scale, many_speakers
_ONCE = (*_ACCURACY, *_SPEED, *_FINDING, *_SIMULATED, takeover_librispeech, chain_cost, chain_simulated)
_SUFFIXES = {OCEAN: "speechocean", LIBRISPEECH: "librispeech", AN4: "an4"}
TABLES: dict[str, Callable[[], Rows]] = {each.__name__: each for each in _ONCE}
TABLES |= {
    f"{table.__name__}_{_SUFFIXES[corpus]}": partial(table, corpus)
    for table, corpora in ((against_kaldi, CORPORA), (finding, LARGER), (chain, [OCEAN]))
    for corpus in corpora
}
TABLES["chain_librispeech"] = partial(chain, LIBRISPEECH, ["plain", "ivectors", "ev"])
TABLES["chain_paired"] = partial(chain, f"paired/{LIBRISPEECH}", ["ivectors", "replaced"])
TABLES["chain_large"] = partial(chain, OCEAN, ["ivectors", "ev"], ["large"])


def markdown(table: Rows) -> str:
    """A table as Markdown."""
    head, *rows = ("|" + "".join(f" {cell} |" for cell in row) + "\n" for row in table)
    return "".join([head, "|---" * (head.count("|") - 1) + "|\n", *rows])

"""Kwok, Mak and Ho (2003), section 6: strings of digits."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from claims import SI, Condition, Counts, verdicts
from kaldialign import edit_distance
from whole_words import PAUSE, Token, folds, read_speakers

from kaldi_ev import Voice

DIGITS = ("ZERO", "OH", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE")
SIZES = {**dict.fromkeys(DIGITS, 16), PAUSE: 3}
FRAMES = {2: 210, 4: 410, 10: 960}
FORMS = {
    "EV": ("linear", "ev"),
    "robust EV": ("linear", "robust-ev"),
    "KEV": ("kernel", "ev"),
    "robust KEV": ("kernel", "robust-ev"),
}
# The form, K, and other options of the adaptation.
METHODS: dict[str, tuple[str, int, dict]] = {
    **{f"{form}, K={k}": (form, k, {}) for k in (2, 7) for form in FORMS},
    "robust EV, `--robust-weight=joint`": ("robust EV", 7, {"robust_weight": "joint"}),
    **{f"{form}, `--kernel-normalise=false`": (form, 7, {"kernel_normalise": False}) for form in list(FORMS)[2:]},
    **{f"{form}, `--prior=true`": (form, 7, {"prior": True}) for form in FORMS},
}


def _strings(utterance: Sequence[Token]) -> list[list[Token]]:
    """Its longest runs of digits, with the pauses inside them."""
    runs = [list(run) for known, run in itertools.groupby(utterance, lambda token: token.word in SIZES) if known]
    trimmed = (run[run[0].word == PAUSE : len(run) - (run[-1].word == PAUSE)] for run in runs)
    return [run for run in trimmed if run]


def measure() -> Counts:
    counts, random, seconds = Counts(), np.random.RandomState(0), defaultdict(list)
    for fold in folds(read_speakers("scp:{}/feats.scp", range(13)), SIZES):
        models, graph = fold.models, fold.models.graph(list(SIZES), loop=True)
        kinds = {(FORMS[form][0], k) for form, k, _ in METHODS.values()}
        spaces = {(kind, k): fold.space(space=kind, num_eigenvoices=k) for kind, k in kinds}
        adaptations = {
            name: fold.adaptation(spaces[FORMS[form][0], k], method=FORMS[form][1], **options)
            for name, (form, k, options) in METHODS.items()
        }
        for name, utterances in fold.test.items():
            spoken = [strings for each in utterances if (strings := _strings(each))]
            for test in spoken:  # adapted on digits of the speaker's other utterances
                pool = [t for other in spoken if other is not test for run in other for t in run if t.word != PAUSE]
                speech = models.aligned([pool[n] for n in random.permutation(len(pool))])
                starts = np.cumsum([0, *(len(each.feats) for each in speech)])
                voices: dict[Condition, Voice] = {SI: Voice(models.gmm)}
                for amount, frames in FRAMES.items():
                    size = int(np.abs(starts - frames).argmin())
                    seconds[str(amount)].append(starts[size] / 100)
                    for method, adaptation in adaptations.items():
                        voices["supervised", method, amount] = adaptation.adapt(speech[:size]).voice
                for run in test:
                    feats, said = np.concatenate([t.feats for t in run]), [t.word for t in run if t.word != PAUSE]
                    counts.words[name] += len(said)
                    for condition, voice in voices.items():
                        counts.add(condition, name, edit_distance(said, models.recognise(graph, voice, feats))["total"])
    counts.facts = {amount: float(np.mean(values)) for amount, values in seconds.items()}
    return counts


def report(counts: Counts) -> str:
    """The tables. The paper's claims for the robust forms cannot be tested here: ../README.md says why."""
    ev, kev = ([("supervised", f"{form}, K=7", n) for n in FRAMES] for form in ("EV", "KEV"))
    claims = verdicts(
        counts.claim("The unadapted model beats EV", (3.75, 4.36), [SI], ev),
        counts.claim("KEV beats the unadapted model", (3.02, 3.75), kev, [SI]),
        counts.claim("KEV beats EV", (3.02, 4.36), kev, ev),
    )
    grid = counts.grid("supervised", METHODS, {amount: f"{counts.facts[str(amount)]:.1f} s" for amount in FRAMES})
    return f"{counts.baseline()}\n\n{grid}\n\n{claims}"

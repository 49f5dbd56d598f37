"""Kuhn, Junqua, Nguyen and Niedzielski (2000), section IV: single letters."""

from __future__ import annotations

import string
from collections.abc import Sequence

import numpy as np
from claims import SI, Condition, Counts, counted, verdicts
from whole_words import Fold, Token, folds, read_speakers

from kaldi_ev import Voice
from kaldi_ev.adapt.em_loop import Adaptation

LETTERS, STATES, PARTS, TAU = string.ascii_uppercase, 6, 4, 20.0
# Nine cepstra and their deltas: eighteen features with the channel taken out, as in the paper.
FEATURES, COLUMNS = "ark:kaldi-ev feats given/exp/tri1 {} ark:- |", (*range(9), *range(13, 22))
ALL = 99
AMOUNTS, MODES = (1, 4, 10, ALL), ("supervised", "unsupervised")
# The options of the space, if there is one, and of the adaptation.
METHODS: dict[str, tuple[dict, dict]] = {
    "MAP": ({}, {"method": "map"}),
    "MLLR": ({}, {"method": "mllr"}),
    "MLLR, then MAP": ({}, {"method": "mllr+map"}),
    **{f"MLED, K={k}": ({"num_eigenvoices": k}, {"method": "ev"}) for k in (1, 5, 10)},
    "MLED, K=10, then MAP": ({"num_eigenvoices": 10}, {"method": "ev+map"}),
    "K=5, `--reference=ml`": ({"num_eigenvoices": 5, "reference": "ml"}, {"method": "ev"}),
    "K=10, `--prior=true`": ({"num_eigenvoices": 10}, {"method": "ev", "prior": True}),
}


def _test(fold: Fold, adaptations: dict[str, Adaptation], counts: Counts, random: np.random.RandomState) -> list[int]:
    """Each quarter of a speaker's utterances in turn, adapted on letters of the others. Gives the pools' sizes."""
    models, sizes = fold.models, []
    graph, unadapted = models.graph(LETTERS), Voice(models.gmm)

    def errors(voice: Voice, tokens: Sequence[Token]) -> int:
        return sum(models.recognise(graph, voice, token.feats) != [token.word] for token in tokens)

    for name, utterances in fold.test.items():
        spelt = [letters for each in utterances if (letters := [t for t in each if t.word in models.states])]
        for part in range(min(PARTS, len(spelt))):
            test = [token for each in spelt[part::PARTS] for token in each]
            pool = [token for n, each in enumerate(spelt) if n % PARTS != part for token in each]
            pool = [pool[n] for n in random.permutation(len(pool)) if len(pool[n].feats) >= STATES]
            guessed = [Token(models.recognise(graph, unadapted, token.feats)[0], token.feats) for token in pool]
            sizes.append(len(pool))
            counts.words[name] += len(test)
            counts.add(SI, name, errors(unadapted, test))
            for mode, speech in zip(MODES, map(models.aligned, (pool, guessed)), strict=True):
                for amount in AMOUNTS:
                    for method, adaptation in adaptations.items():
                        counts.add((mode, method, amount), name, errors(adaptation.adapt(speech[:amount]).voice, test))
    return sizes


def measure() -> Counts:
    counts, random, sizes, apart = Counts(), np.random.RandomState(0), [], []
    for fold in folds(read_speakers(FEATURES, COLUMNS), dict.fromkeys(LETTERS, STATES)):
        spaces = {name: fold.space(fit="pca-corr", tau=TAU, **own) for name, (own, _) in METHODS.items() if own}
        adaptations = {
            name: fold.adaptation(spaces.get(name), tau=TAU, mllr_threshold=0, **options)
            for name, (_, options) in METHODS.items()
        }
        sizes += _test(fold, adaptations, counts, random)
        # AN4's names begin with the speaker's sex. Which side is whose is learnt from the references.
        space, adaptation = spaces["MLED, K=10"], adaptations["MLED, K=10"]
        assert space.si.space
        side = space.si.space.coordinates[:, 0, 0] @ [name.startswith("f") for name in space.speakers]
        women = np.array([name.startswith("f") for name in space.speakers])
        first = space.si.space.coordinates[:, 0, 0] * np.sign(side)
        edge = (first[women].mean() + first[~women].mean()) / 2
        for name, utterances in fold.test.items():
            speech = fold.models.aligned([t for each in utterances for t in each if t.word in fold.models.states])
            weights = adaptation.adapt(speech).voice.weights
            apart.append(weights is not None and (weights[0] * np.sign(side) > edge) == name.startswith("f"))
    counts.facts = {"letters": float(np.mean(sizes)), "sexes right": int(sum(apart)), "speakers": len(apart)}
    return counts


def _sexes(counts: Counts) -> str:
    from scipy.stats import binomtest

    right, speakers = int(counts.facts["sexes right"]), int(counts.facts["speakers"])
    low, high = binomtest(right, speakers).proportion_ci()
    here = f"Here it does for {right} of {speakers}, with an interval of {low:.0%} to {high:.0%}."
    return f"In the paper, the first weight tells the sex of 149 speakers out of 150.\n{here}"


def report(counts: Counts) -> str:
    def at(method: str, amount: int, mode: str = "supervised") -> list[Condition]:
        return [(mode, method, amount)]

    five, ten, then_map = "MLED, K=5", "MLED, K=10", "MLED, K=10, then MAP"
    blind = {method: at(method, ALL, "unsupervised") for method in METHODS}
    claims = verdicts(
        counts.claim("One letter helps (K=5)", (15.6, 18.7), at(five, 1), [SI]),
        counts.claim("Four letters help", (13.7, 18.7), at(five, 4), [SI]),
        counts.claim("On four letters, MLED beats MAP", "below -5", at(five, 4), at("MAP", 4)),
        counts.claim("On ten letters, MLED beats MLLR", "about -21", at(five, 10), at("MLLR", 10)),
        counts.claim("On one letter, K=5 beats K=10", "only drawn", at(five, 1), at(ten, 1)),
        counts.claim("On all letters, K=10 beats K=1", (11.9, 15.0), at(ten, ALL), at("MLED, K=1", ALL)),
        counts.claim("On all letters, MAP after MLED helps", "only drawn", at(then_map, ALL), at(ten, ALL)),
        counts.claim("Unsupervised, MLED helps", (13.7, 18.7), blind[five], [SI]),
        counts.claim("Unsupervised, MLED beats MAP", (13.7, 22.2), blind[five], blind["MAP"]),
        counts.claim("Unsupervised, MLED beats MLLR", (13.7, 18.5), blind[five], blind["MLLR"]),
        counts.claim("Unsupervised, MLED is better without MAP", (13.7, 18.6), blind[ten], blind[then_map]),
    )
    amounts = counted(AMOUNTS, "letter") | {ALL: "all letters"}
    size = f'{counts.baseline()}\n"All letters" are {counts.facts["letters"]:.0f} on average.'
    return "\n\n".join([size, *(counts.grid(mode, METHODS, amounts) for mode in MODES), claims, _sexes(counts)])

"""Tsao, Lee, Chou and Lee (2001), sections 4 and 5: segmental eigenvoices."""

from __future__ import annotations

from claims import Condition, Counts, counted, verdicts
from triphones import Bench, heading

AMOUNTS, MODES = (2, 4, 8, 15), ("supervised", "unsupervised")
ONE, MIXTURE, FEATURE, BOTH = "one space, K=20", "`mixture:3`", "`feature`", "`mixture:3,feature`"
SEGMENTS = (
    "mixture:3",
    "mixture:6",
    "mixture:15",
    "feature",
    "mixture:3,feature",
    "phone:3",
    "phone:6",
    "phone:3,feature",
)
SPACES = {
    **{f"one space, K={k}": f"--num-eigenvoices={k}" for k in (20, 50)},
    **{f"`{kind}`": f"--num-eigenvoices=20 --segments={kind}" for kind in SEGMENTS},
}


def measure() -> Counts:
    bench = Bench()
    inputs_of = {name: bench.inputs(options, method="ev") for name, options in SPACES.items()}
    for name, inputs in {**inputs_of, "MLLR": bench.inputs(method="mllr", mllr_threshold=0)}.items():
        for mode in MODES:
            bench.batch(mode, name, inputs, AMOUNTS)
    return bench.counts


def _claims(counts: Counts, mode: str) -> list[list[str]]:
    def at(method: str, amounts: tuple[int, ...] = AMOUNTS[1:]) -> list[Condition]:
        return [(mode, method, amount) for amount in amounts]

    claims = (  # the paper's rates are averages over its tables 1 and 2, for the same amounts of speech
        ("from 4 utterances, `mixture:3` beats one space", (47.73, 48.62), at(MIXTURE), at(ONE)),
        ("from 4 utterances, `feature` beats one space", (47.99, 48.62), at(FEATURE), at(ONE)),
        ("from 4 utterances, `phone:3` beats one space", (48.41, 48.62), at("`phone:3`"), at(ONE)),
        ("from 4 utterances, both together beat either", (47.15, 47.86), at(BOTH), at(MIXTURE) + at(FEATURE)),
        ("3 clusters beat 6 and 15", (47.73, 48.96), at(MIXTURE), at("`mixture:6`") + at("`mixture:15`")),
        ("on 2 utterances, one space beats `mixture:3`", (49.72, 50.63), at(ONE, (2,)), at(MIXTURE, (2,))),
    )
    return [counts.claim(f"{mode.capitalize()}, {text}", *rest) for text, *rest in claims]


def report(counts: Counts) -> str:
    grids = (counts.grid(mode, [*SPACES, "MLLR"], counted(AMOUNTS, "utterance")) for mode in MODES)
    return "\n\n".join([heading(counts), *grids, verdicts(*(row for mode in MODES for row in _claims(counts, mode)))])

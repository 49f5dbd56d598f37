"""Lauri, Illina and Fohr (2003), section 5: structural eigenvoices and their chains with SMLLR."""

from __future__ import annotations

import sys

from claims import SI, Condition, Counts, counted, verdicts
from triphones import HALF, Bench, Setup, heading

from kaldi_ev import IncrementalSpeaker

AMOUNTS, BATCH, ONLINE = (1, 2, 5, 10, 15), "supervised", "incremental"
METHODS = ("`smllr`", "`ev`", "`sev`", "`smllr+ev`", "`smllr+sev`", "`ev+smllr`", "`sev+smllr`")
REFERENCES = "--reference=smap --reference-iters=10"


def _incremental(bench: Bench, method: str, setup: Setup) -> None:
    """Each utterance is recognised with what the earlier ones gave. The other half is tested along the way."""
    for name, pool, test in bench.splits(HALF):
        speaker = IncrementalSpeaker(setup.adapter, **setup.options)
        for amount, utterance in enumerate(pool, 1):
            (path,) = bench.paths(speaker.voice, [utterance])
            if len(path.pdfs) == len(utterance.feats):
                speaker.add(utterance.feats, path.pdfs)
            if amount in AMOUNTS:
                bench.score((ONLINE, method, amount), name, test, bench.paths(speaker.voice, test))
    print(f"{ONLINE}, {method}, {HALF}: {bench.counts.rate((ONLINE, method, HALF)):.2f}", file=sys.stderr)


def measure() -> Counts:
    bench = Bench()
    for method in METHODS:
        space = f"{REFERENCES} --num-eigenvoices=20"
        inputs = bench.inputs(space, REFERENCES, method=method.strip("`"), origin_weight=True, num_iters=1)
        bench.batch(BATCH, method, inputs, AMOUNTS)
        _incremental(bench, method, inputs)
    return bench.counts


def report(counts: Counts) -> str:
    def at(mode: str, methods: str, *amounts: int) -> list[Condition]:
        return [(mode, f"`{method}`", amount) for method in methods.split() for amount in amounts]

    after, before = "smllr+ev smllr+sev", "ev+smllr sev+smllr"
    claims = verdicts(
        counts.claim("On one utterance, EV helps", (10.2, 11.4), at(BATCH, "ev", 1), [SI]),
        counts.claim("On 10 utterances, SMLLR beats EV", (9.3, 10.0), at(BATCH, "smllr", 10), at(BATCH, "ev", 10)),
        counts.claim("On 10 utterances, SEV beats EV", (9.3, 10.0), at(BATCH, "sev", 10), at(BATCH, "ev", 10)),
        counts.claim(
            "On 10 utterances or more, the chains beat SMLLR",
            (8.9, 9.1),
            at(BATCH, f"{after} {before}", 10, 15),
            at(BATCH, "smllr", 10, 15),
        ),
        counts.claim(
            "In batch, SMLLR first is within 0.5 of SMLLR last",
            (9.0, 8.8),
            at(BATCH, after, 10, 15),
            at(BATCH, before, 10, 15),
            0.5,
        ),
        counts.claim(
            "Incrementally, SEV beats EV",
            (9.4, 10.0),
            at(ONLINE, "sev", 5, 10),
            at(ONLINE, "ev", 5, 10),
        ),
        counts.claim(
            "Incrementally, SMLLR is better first than last",
            (9.2, 10.2),
            at(ONLINE, after, 5, 10),
            at(ONLINE, before, 5, 10),
        ),
        counts.claim(
            "Incrementally, `smllr+sev` beats the other six",
            (9.2, 9.8),
            at(ONLINE, "smllr+sev", 5, 10),
            at(ONLINE, f"smllr ev sev smllr+ev {before}", 5, 10),
        ),
    )
    grids = (counts.grid(mode, METHODS, counted(AMOUNTS, "utterance")) for mode in (BATCH, ONLINE))
    return "\n\n".join([heading(counts), *grids, claims])

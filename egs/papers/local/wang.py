"""Wang, Lee, Seide and Lee (2001), section 5: spaces of MLLR matrices."""

from __future__ import annotations

from claims import SI, Condition, Counts, counted, table, verdicts
from triphones import Bench, heading

from kaldi_ev.spaces.linear import LinearSpace
from kaldi_ev.spaces.transforms import TransformSpace
from kaldi_ev.store.ev_file import EvFile

AMOUNTS, MODE, IN_FULL = (1, 2, 4, 8, 15), "supervised", "B, decoded in full"
SPACES = {
    "eigenvoices, K=20": "--reference=mllr --num-eigenvoices=20",
    **{f"{kind}, K={k}": f"--space=mllr-{kind.lower()} --num-eigenvoices={k}" for k in (13, 20) for kind in "ABC"},
    "A, K=81": "--space=mllr-a --num-eigenvoices=81",
}


def measure() -> Counts:
    bench = Bench()
    bench.batch(MODE, "MLLR", bench.inputs(method="mllr", mllr_threshold=0), AMOUNTS)
    for name, options in SPACES.items():
        inputs = bench.inputs(options, method="ev")
        bench.batch(MODE, name, inputs, AMOUNTS)
        space = EvFile(inputs.folder).bind(inputs.adapter.gmm, inputs.adapter.sat_gmm, name).si.space
        assert isinstance(space, LinearSpace | TransformSpace)
        bench.counts.facts[name] = (space.basis.nbytes + space.centre.nbytes) / 1e6
    bench.batch(MODE, IN_FULL, bench.inputs(SPACES["B, K=20"], method="ev"), [8], bench.decoded)
    return bench.counts


def report(counts: Counts) -> str:
    def at(method: str, *amounts: int) -> list[Condition]:
        return [(MODE, method, amount) for amount in amounts or AMOUNTS[:4]]

    a, b, c, ev = "A, K=20", "B, K=20", "C, K=20", "eigenvoices, K=20"
    claims = verdicts(
        counts.claim("On 3 s, the unadapted model beats MLLR", (28.3, 30.4), [SI], at("MLLR", 1)),
        counts.claim("On 3 to 15 s, A beats MLLR", (27.9, 28.8), at(a, 1, 2, 4), at("MLLR", 1, 2, 4)),
        counts.claim("On 7 to 27 s, A helps", (27.8, 28.3), at(a, 2, 4, 8), [SI]),
        counts.claim(
            "On 60 s, A (K=81) is within 0.5 of MLLR",
            (26.5, 26.5),
            at("A, K=81", 15),
            at("MLLR", 15),
            0.5,
        ),
        counts.claim("With K=13, B beats A", (27.9, 28.2), at("B, K=13"), at("A, K=13")),
        counts.claim("C is within 0.5 of B", (27.95, 27.825), at(c), at(b), 0.5),
    )
    grid = counts.grid(MODE, ["MLLR", *SPACES], counted(AMOUNTS, "utterance"))
    spaces = {ev: ev, b: "A, B or C, K=20"}
    sizes = table(["Space", "Size"], [[label, f"{counts.facts[name]:.2f} MB"] for name, label in spaces.items()])
    full = (
        f"Decoded in full, and not by rescoring, B with K=20 gives {counts.rate(*at(IN_FULL, 8)):.2f} on 8 utterances."
    )
    return "\n\n".join([heading(counts), grid, full, sizes, claims])

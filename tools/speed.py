#!/usr/bin/env python3
"""Our CPU time and memory against Kaldi's, as whole processes on the same files. Needs KALDI_ROOT.

Usage: tools/speed.py <work-dir> [tables] [growth] [scoring] [threads] [memory] [align] [align_lats] [decode] [beams]
`decode` takes about 25 minutes, and `beams` 15.
"""

from __future__ import annotations

import compileall
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from bench import Cost, recipe, row, run
from decodes import RUNS, decode
from threadpoolctl import threadpool_limits

import kaldi_ev
from kaldi_ev.io.matrices import read_integers, read_matrix
from kaldi_ev.io.model_file import load_model
from kaldi_ev.io.tables import read_all
from kaldi_ev.model.gmm import PdfScorer

MODEL, FILES = "exp/tri2/final.mdl", "ark:feats.ark ark:post.ark"
ADAPT, SPEAKERS = "kaldi-ev adapt --space=exp/tri2_ev/final.ev", "--spk2utt=ark:data/dev/spk2utt"


def report(name: str, ours: Cost, theirs: Cost) -> None:
    sides = [f"{cost.cpu:.2f} s, {cost.megabytes:.0f} MB" for cost in (ours, theirs)]
    row(name, *sides, f"{ours.cpu / theirs.cpu:.2f}")


def tables(folder: Path) -> None:
    """The best of three runs a side, taken in turns."""
    for name, ours, theirs in (
        (
            "`adapt --method=ev --output=weights`, per utterance",
            f"{ADAPT} --method=ev --output=weights {MODEL} {FILES} ark:out",
            f"gmm-est-basis-fmllr {MODEL} exp/tri2/fmllr.basis {FILES} ark:out",
        ),
        (
            "`adapt --output=trans`, per speaker",
            f"{ADAPT} --output=trans {SPEAKERS} {MODEL} {FILES} ark:out",
            f"gmm-est-fmllr {SPEAKERS} {MODEL} {FILES} ark:out",
        ),
        (
            "`acc-stats`",
            f"kaldi-ev acc-stats {SPEAKERS} {MODEL} {FILES} ark:out",
            f"gmm-acc-stats {MODEL} {FILES} out",
        ),
    ):
        turns = [(run(ours, folder), run(theirs, folder)) for _ in range(3)]
        report(name, *(min(side, key=lambda cost: cost.cpu) for side in zip(*turns, strict=True)))
    row("`kaldi-ev --help`", f"{min(run('kaldi-ev --help', folder).wall for _ in range(5)):.3f} s", "", "")


def growth(folder: Path) -> None:
    """The dev set ten times over under new names, and one utterance of an hour."""
    run(
        "kaldi-ev feats exp/tri2 data/dev ark,scp:feats.ark,feats.scp; copy-post ark:post.ark ark,scp:p.ark,p.scp",
        folder,
    )
    costs = []
    for times in (1, 10):
        for name in ("feats", "p"):
            lines = (folder / f"{name}.scp").read_text().splitlines(True)
            (folder / f"{name}.many").write_text("".join(f"{copy}{line}" for copy in range(times) for line in lines))
        costs.append(run(f"{ADAPT} --method=ev --output=weights {MODEL} scp:feats.many scp:p.many ark:out", folder))
    report("`adapt` on ten times the speech, against once", *costs[::-1])
    run("kaldi-ev feats exp/tri2 data/train ark:train.ark", folder)
    feats = read_all(f"ark:{folder}/train.ark", read_matrix)
    alignments = read_all(f"ark:{folder}/exp/tri2_ali/ali.1.gz", read_integers)
    import kaldiio

    for name, table in (("feats", feats), ("ali", alignments)):
        kaldiio.save_ark(
            str(folder / f"hour.{name}"), {"hour": np.concatenate([table[k] for k in alignments])[:360_000]}
        )
    cost = run(f"{ADAPT} --input=ali --output=likes {MODEL} ark:hour.feats ark:hour.ali ark:/dev/null", folder)
    row(
        "`adapt --output=likes`, one utterance of an hour",
        f"{cost.cpu:.1f} s, {cost.megabytes:.0f} MB",
        "",
        "",
    )


def scoring(folder: Path) -> None:
    gmm = load_model(folder / MODEL).gmm
    feats = np.concatenate(list(read_all(f"ark:{folder}/feats.ark", read_matrix).values()))[:30_000]
    square = np.ones((3000, 3000), np.float32)
    with threadpool_limits(1):
        start = time.process_time()
        square @ square
        middle = time.process_time()
        sum(map(len, PdfScorer(gmm, gmm.score_table())(feats)))
        end = time.process_time()
    peak = 2 * len(square) ** 3 / (middle - start) / 1e9
    rate = 2 * len(feats) * gmm.score_table().size / (end - middle) / 1e9
    row(
        "scoring all pdfs, against a large matrix product",
        f"{rate:.0f} GFLOP/s",
        f"{peak:.0f} GFLOP/s",
        f"{rate / peak:.2f}",
    )


def timed(folder: Path, names: list[str]) -> None:
    """On all of dev. The hypotheses and the costs go under results/, for tools/report.py."""
    for name in names:
        found = decode(name, folder, timed=True)
        row(name, f"{found.score.rate:.2f}", f"{found.cpu:.1f} s")


def memory(folder: Path) -> None:
    """The largest process of a decode of all of dev. That is ours and not Kaldi's decoder, so narrow beams serve."""
    run("[ -f exp/tri3_ev/final.ev ] || kaldi-ev train data/train data/lang exp/tri3_ali exp/tri3_ev", folder)
    script = "steps_ev/decode_ev.sh --fast true --nj 1 --config conf/decode.config"
    for name, options in (("two passes per speaker", ""), ("one pass per utterance", "--one-pass true --per-utt true")):
        row(name, f"{run(f'{script} {options} exp/tri3/graph data/dev exp/tri3_ev/memory', folder).megabytes:.0f} MB")


def threads(folder: Path) -> None:
    """Wall time of our part of a one-pass decode."""
    adapt = f"{ADAPT} {SPEAKERS} --one-pass=true --output=likes {MODEL} ark:feats.ark ark:/dev/null --num-threads="
    one, two = (run(f"{adapt}{count}", folder).wall for count in (1, 2))
    row("`adapt --output=likes` on two threads, against one", f"{two:.1f} s", f"{one:.1f} s", f"{two / one:.2f}")


def align(folder: Path, lats: bool = False) -> None:
    """On all of the training set. Each side starts with the data split, and makes Kaldi's reports."""
    run("[ -f exp/tri3_ev/final.ev ] || kaldi-ev train data/train data/lang exp/tri3_ali exp/tri3_ev", folder)
    run("utils/split_data.sh data/train 1", folder)
    ending, kind, reader = ("_lats.sh", "lat", "lattice-best-path") if lats else (".sh", "ali", "copy-int-vector")
    costs, aligned = [], []
    for steps, name in (("steps_ev", f"align_ev{ending}"), ("steps", f"align_fmllr{ending}")):
        costs.append(run(f"{steps}/{name} --nj 1 data/train data/lang exp/tri3_ev exp/{name}", folder))
        aligned.append(run(f"gunzip -c exp/{name}/{kind}.1.gz | {reader} ark:- ark,t:- | wc -l", folder).output.strip())
    report(f"`align_ev{ending}`, {' utterances against '.join(aligned)}", *costs)


def main(work: str, *parts: str) -> None:
    compileall.compile_dir(Path(kaldi_ev.__file__).parent, quiet=1)  # as pip does on installing
    folder = recipe("speechocean762", Path(work))
    if not (folder / "exp/tri2_ev/final.ev").exists():
        cost = run("kaldi-ev train data/train data/lang exp/tri2_ali exp/tri2_ev", folder)
        row("`train`", f"{cost.cpu:.1f} s, {cost.megabytes:.0f} MB", "", "")
    run("kaldi-ev feats exp/tri2 data/dev ark:feats.ark; gunzip -c exp/tri2/dev.post.gz >post.ark", folder)
    table: dict[str, Callable[[Path], None]] = {
        each.__name__: each for each in (tables, growth, scoring, threads, memory, align)
    }
    table["align_lats"] = partial(align, lats=True)
    table["decode"] = partial(timed, names=["speaker.fast", "utterance.one-pass", "speaker.auto", "speaker.fmllr"])
    table["beams"] = partial(timed, names=[name for name in RUNS if name.count(".") == 2])
    for part in parts or table:
        table[part](folder)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)

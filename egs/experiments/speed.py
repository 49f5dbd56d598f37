#!/usr/bin/env python3
"""Our CPU time and memory against Kaldi's, as whole processes on the same files. The rows go under results/.

Usage: egs/experiments/speed.py egs/speechocean762/s5 <part>...
  tables, growth, scoring, threads, memory, align   a few minutes in all
  decode, beams                                     up to half an hour each
The recipe's run.sh must have run, and the machine must be idle. egs/experiments/report.py makes the tables.
"""

from __future__ import annotations

import compileall
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from bench import Cost, Row, enter_recipe, keep, run
from decodes import NARROW, decode
from threadpoolctl import threadpool_limits

import kaldi_ev
from kaldi_ev.kaldi.model_file import load_model
from kaldi_ev.model.gmm import PdfScorer
from kaldi_ev.tables.matrices import read_integers, read_matrix
from kaldi_ev.tables.table_reader import read_all

# tri3's speaker-independent model serves as a system of its own, as run.sh has left lattices of it.
HERE = "exp/speed"
MODEL, FILES, OUT = f"{HERE}/final.mdl", f"ark:{HERE}/feats.ark ark:{HERE}/post.ark", f"{HERE}/out"
ADAPT, SPEAKERS = f"kaldi-ev adapt --space={HERE}/ev", "--spk2utt=ark:data/dev/spk2utt"
PREPARE = f"""mkdir -p {HERE}; cp exp/tri3_ali/{{tree,final.mat,*_opts,num_jobs,ali.*.gz}} {HERE}
cp exp/tri3/final.alimdl {MODEL}; kaldi-ev feats {HERE} data/dev ark,scp:{HERE}/feats.ark,{HERE}/feats.scp
gunzip -c exp/tri3/decode_fmllr.si/lat.*.gz | lattice-to-post --acoustic-scale=0.0556 ark:- ark:- |
  weight-silence-post 0.01 $(cat data/lang/phones/silence.csl) {MODEL} ark:- ark,scp:{HERE}/post.ark,{HERE}/post.scp
kaldi-ev train data/train data/lang {HERE} {HERE}/ev"""
DECODES = {
    "decode": ["speaker.fmllr", "speaker.auto", "speaker.fast", "cold.basis-50", "cold.auto", "cold.one-pass"],
    "beams": [*NARROW],
}


def _shown(cost: Cost) -> str:
    return f"{cost.cpu:.1f} s, {cost.megabytes:.0f} MB"


def _both(name: str, ours: Cost, theirs: Cost) -> Row:
    """A row with both costs and the ratio of their CPU times."""
    return name, _shown(ours), _shown(theirs), f"{ours.cpu / theirs.cpu:.2f}"


def tables() -> Iterator[Row]:
    """Rows for our commands on tables against Kaldi's programs: the best of three runs a side, taken in turns."""
    for name, ours, theirs in (
        (
            "`ev` weights; `gmm-est-basis-fmllr`",
            f"{ADAPT} --method=ev --output=weights {MODEL} {FILES} ark:{OUT}",
            f"gmm-est-basis-fmllr {MODEL} exp/tri3/fmllr.basis {FILES} ark:{OUT}",
        ),
        (
            "`auto` transforms; `gmm-est-fmllr`",
            f"{ADAPT} --output=trans {SPEAKERS} {MODEL} {FILES} ark:{OUT}",
            f"gmm-est-fmllr {SPEAKERS} {MODEL} {FILES} ark:{OUT}",
        ),
        (
            "`acc-stats`; `gmm-acc-stats`",
            f"kaldi-ev acc-stats {SPEAKERS} {MODEL} {FILES} ark:{OUT}",
            f"gmm-acc-stats {MODEL} {FILES} {OUT}",
        ),
    ):
        turns = [(run(ours), run(theirs)) for _ in range(3)]
        yield _both(name, *(min(side, key=lambda cost: cost.cpu) for side in zip(*turns, strict=True)))


def growth() -> Iterator[Row]:
    """Rows for the cost of the dev set ten times over under new names, and of one utterance of an hour."""
    import kaldiio

    costs, many = [], f"scp:{HERE}/feats.many scp:{HERE}/post.many"
    for times in (10, 1):
        for name in ("feats", "post"):
            lines = Path(HERE, f"{name}.scp").read_text().splitlines(True)
            Path(HERE, f"{name}.many").write_text("".join(f"{copy}{line}" for copy in range(times) for line in lines))
        costs.append(run(f"{ADAPT} --method=ev --output=weights {MODEL} {many} ark:{OUT}"))
    yield _both("ten times the speech; once", *costs)
    run(f"kaldi-ev feats {HERE} data/train ark:{OUT}")
    alignments = read_all(f"ark:{HERE}/ali.1.gz", read_integers)
    for name, table in (("feats", read_all(f"ark:{OUT}", read_matrix)), ("ali", alignments)):
        kaldiio.save_ark(f"{HERE}/hour.{name}", {"hour": np.concatenate([table[k] for k in alignments])[:360_000]})
    hour = f"ark:{HERE}/hour.feats ark:{HERE}/hour.ali"
    yield "an hour-long utterance", _shown(run(f"{ADAPT} --input=ali --output=likes {MODEL} {hour} ark:/dev/null"))


def scoring() -> Iterator[Row]:
    """A row with the GFLOP/s of scoring all pdfs, against those of a plain matrix product."""
    gmm = load_model(MODEL).gmm
    feats = np.concatenate(list(read_all(f"ark:{HERE}/feats.ark", read_matrix).values()))[:30_000]
    square = np.ones((3000, 3000), np.float32)
    with threadpool_limits(1):
        start = time.process_time()
        square @ square
        middle = time.process_time()
        sum(map(len, PdfScorer(gmm, gmm.score_table())(feats)))
        end = time.process_time()
    peak = 2 * len(square) ** 3 / (middle - start) / 1e9
    rate = 2 * len(feats) * gmm.score_table().size / (end - middle) / 1e9
    yield "scoring; a matrix product", f"{rate:.0f} GFLOP/s", f"{peak:.0f} GFLOP/s", f"{rate / peak:.2f}"


def memory() -> Iterator[Row]:
    """Rows for the cost of `train`, the memory of a decoding job, and the size of final.ev.

    A decode's largest process is ours and not Kaldi's decoder, so narrow beams serve.
    """
    yield "`train`", _shown(run(f"kaldi-ev train data/train data/lang exp/tri3_ali {HERE}/sat"))
    script = "steps_ev/decode_ev.sh --fast true --nj 2 --config conf/decode.config"
    yield "a decoding job", f"{run(f'{script} exp/tri3/graph data/dev {HERE}/sat/decode').megabytes:.0f} MB"
    ours, theirs = (Path(f"exp/tri3_ev/final.{kind}").stat().st_size / 1e6 for kind in ("ev", "mdl"))
    yield "`final.ev`; `final.mdl`", f"{ours:.1f} MB", f"{theirs:.1f} MB", f"{ours / theirs:.1f}"


def threads() -> Iterator[Row]:
    """A row with the wall time of our part of a one-pass decode, on two threads and on one."""
    adapt = f"{ADAPT} {SPEAKERS} --one-pass=true --output=likes {MODEL} ark:{HERE}/feats.ark ark:/dev/null"
    one, two = (run(f"{adapt} --num-threads={count}").wall for count in (1, 2))
    yield "two threads; one (wall)", f"{two:.1f} s", f"{one:.1f} s", f"{two / one:.2f}"


def align() -> Iterator[Row]:
    """Rows for our aligning scripts against Kaldi's, on all of the training set.

    Each side starts with the data split, and makes Kaldi's reports.
    """
    for ending in (".sh", "_lats.sh"):
        scripts = [Path(f"steps_ev/align_ev{ending}"), Path(f"steps/align_fmllr{ending}")]
        costs = [run(f"{each} --nj 2 data/train data/lang exp/tri3_ev {HERE}/{each.stem}") for each in scripts]
        yield _both("; ".join(f"`{each.name}`" for each in scripts), *costs)


PARTS = {each.__name__: each for each in (tables, growth, scoring, threads, memory, align)}


def main(folder: str, *parts: str) -> None:
    compileall.compile_dir(Path(kaldi_ev.__file__).parent, quiet=1)  # as pip does on installing
    corpus = enter_recipe(folder)
    for part in parts:
        if part in PARTS:
            if not Path(HERE, "ev/final.ev").exists():
                run(PREPARE)
            keep(part, PARTS[part]())
        for name in DECODES.get(part, ()):
            decode(corpus, name, timed=True)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[2:] and set(sys.argv[2:]) <= {*PARTS, *DECODES} else sys.exit(__doc__)

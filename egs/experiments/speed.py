#!/usr/bin/env python3
"""Our CPU time and memory against Kaldi's, as whole processes on the same files. The rows go under results/.

Usage: egs/experiments/speed.py egs/<corpus>/s5 <part>...
  tables, growth, hour, scoring, threads, memory, align   ten minutes in all; for speechocean762
  sat, decode, beams                                      up to half an hour each
  short                                                   under a minute; for an4
The recipe's run.sh must have run, and the machine must be idle. egs/experiments/report.py makes the tables.
"""

from __future__ import annotations

import compileall
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from bench import SAT, Cost, Row, enter_recipe, keep, run
from decodes import NARROW, decode
from threadpoolctl import threadpool_limits

import kaldi_ev
from kaldi_ev.kaldi.model_file import load_model
from kaldi_ev.model.gmm import PdfScorer
from kaldi_ev.tables.matrices import read_matrix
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


def _both(our_name: str, their_name: str, ours: Cost, theirs: Cost) -> Row:
    """A row with the two names, the two CPU times, and the two peaks of memory."""
    seconds, megabytes = (f"{ours.cpu:.1f}", f"{theirs.cpu:.1f}"), (f"{ours.megabytes:.0f}", f"{theirs.megabytes:.0f}")
    return f"`{our_name}`", f"`{their_name}`", *seconds, *megabytes


def _best_of(count: int, ours: str, theirs: str) -> list[Cost]:
    """The cheapest run of each shell line, from `count` runs taken in turns."""
    turns = [(run(ours), run(theirs)) for _ in range(count)]
    return [min(side, key=lambda cost: cost.cpu) for side in zip(*turns, strict=True)]


def tables() -> Iterator[Row]:
    """Rows for our commands on tables against Kaldi's programs: the best of three runs a side."""
    for name, ours, theirs in (
        (
            "adapt --method=ev --output=weights",
            f"{ADAPT} --method=ev --output=weights {MODEL} {FILES} ark:{OUT}",
            f"gmm-est-basis-fmllr {MODEL} exp/tri3/fmllr.basis {FILES} ark:{OUT}",
        ),
        (
            "adapt --output=trans",
            f"{ADAPT} --output=trans {SPEAKERS} {MODEL} {FILES} ark:{OUT}",
            f"gmm-est-fmllr {SPEAKERS} {MODEL} {FILES} ark:{OUT}",
        ),
        (
            "acc-stats",
            f"kaldi-ev acc-stats {SPEAKERS} {MODEL} {FILES} ark:{OUT}",
            f"gmm-acc-stats {MODEL} {FILES} {OUT}",
        ),
    ):
        yield _both(name, theirs.split()[0], *_best_of(3, ours, theirs))


def growth() -> Iterator[Row]:
    """Rows for the cost of the dev set ten times over, under new names, against that of the dev set."""
    costs, many = [], f"scp:{HERE}/feats.many scp:{HERE}/post.many"
    for times in (10, 1):
        for name in ("feats", "post"):
            lines = Path(HERE, f"{name}.scp").read_text().splitlines(True)
            Path(HERE, f"{name}.many").write_text("".join(f"{copy}{line}" for copy in range(times) for line in lines))
        costs.append(run(f"{ADAPT} --method=ev --output=weights {MODEL} {many} ark:{OUT}"))
    ten, one = costs
    yield "CPU time of `adapt` on ten times the speech", f"{ten.cpu / one.cpu:.1f} times as much"
    yield "memory of `adapt` on ten times the speech", f"{ten.megabytes / one.megabytes:.2f} times as much"


def hour() -> Iterator[Row]:
    """A row for the two decoding scripts at the narrowest beam, on an hour of speech joined into one utterance."""
    import kaldiio

    data = Path(HERE, "hour")
    data.mkdir(exist_ok=True)
    speech = np.concatenate(list(read_all("scp:data/train/feats.scp", read_matrix).values()))[:360_000]
    kaldiio.save_ark(f"{data}/feats.ark", {"hour": speech}, scp=f"{data}/feats.scp")
    run(f"echo hour hour | tee {data}/spk2utt >{data}/utt2spk; steps/compute_cmvn_stats.sh {data}")
    options = "--nj 1 --skip-scoring true --config conf/decode.config"
    decodes = NARROW["speaker.auto.7"], NARROW["speaker.fmllr.7"]
    costs = (run(f"{script} {options} exp/tri3/graph {data} exp/{out}_hour") for script, out in decodes)
    yield _both("decode_ev.sh", "decode_fmllr.sh", *costs)


def scoring() -> Iterator[Row]:
    """Rows with the GFLOP/s of scoring all pdfs, and those of a plain matrix product."""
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
    yield "speed of scoring Gaussians", f"{rate:.0f} GFLOP/s"
    yield "speed of a plain matrix product, for comparison", f"{peak:.0f} GFLOP/s"


def memory() -> Iterator[Row]:
    """Rows for the cost of `train`, the memory of a decoding job, and the size of final.ev.

    A decode's largest process is ours and not Kaldi's decoder, so narrow beams serve.
    """
    train = run(f"kaldi-ev train data/train data/lang exp/tri3_ali {HERE}/sat")
    yield "CPU time of `train`", f"{train.cpu:.0f} s"
    yield "memory of `train`", f"{train.megabytes:.0f} MB"
    script = "steps_ev/decode_ev.sh --fast true --nj 2 --config conf/decode.config"
    job = run(f"{script} exp/tri3/graph data/dev {HERE}/sat/decode")
    yield "memory of a decoding job", f"{job.megabytes:.0f} MB"
    for name in ("final.ev", "final.mdl"):
        yield f"size of `{name}`", f"{Path('exp/tri3_ev', name).stat().st_size / 1e6:.1f} MB"


def threads() -> Iterator[Row]:
    """A row with the wall time of our part of a one-pass decode, on two threads against one."""
    adapt = f"{ADAPT} {SPEAKERS} --one-pass=true --output=likes {MODEL} ark:{HERE}/feats.ark ark:/dev/null"
    one, two = (run(f"{adapt} --num-threads={count}").wall for count in (1, 2))
    yield "wall time of `adapt --output=likes` on two threads", f"{two / one:.2f} of that on one"


def align() -> Iterator[Row]:
    """Rows for our aligning scripts against Kaldi's, on all of the training set.

    Each side starts with the data split, and makes Kaldi's reports.
    """
    for ending in (".sh", "_lats.sh"):
        scripts = [Path(f"steps_ev/align_ev{ending}"), Path(f"steps/align_fmllr{ending}")]
        costs = [run(f"{each} --nj 2 data/train data/lang exp/tri3_ev {HERE}/{each.stem}") for each in scripts]
        yield _both(scripts[0].name, scripts[1].name, *costs)


def sat(corpus: str) -> Iterator[Row]:
    """A row with the CPU seconds of train_sat_ev.sh and of train_sat.sh, called as the recipe calls the latter."""
    scripts = Path("steps_ev/train_sat_ev.sh"), Path("steps/train_sat.sh")
    yield [f"{run(f'{each} {SAT[corpus]} {HERE}/{each.stem}').cpu:.0f}" for each in scripts]


def short() -> Iterator[Row]:
    """A row for the two decoding scripts on three utterances each of two speakers: the best of five runs a side."""
    data = f"{HERE}/six"
    utterances = "<(head -2 data/test/spk2utt | cut -d' ' -f2-4 | xargs -n1)"
    run(f"utils/subset_data_dir.sh --utt-list {utterances} data/test {data}")
    arguments = f"--nj 1 --skip-scoring true exp/tri3/graph {data}"
    ours = f"steps_ev/decode_ev.sh {arguments} exp/tri3_ev/six"
    theirs = f"steps/decode_fmllr.sh {arguments} exp/tri3/six"
    yield _both("decode_ev.sh", "decode_fmllr.sh", *_best_of(5, ours, theirs))


PARTS = {each.__name__: each for each in (tables, growth, hour, scoring, threads, memory, align)}


def main(folder: str, *parts: str) -> None:
    compileall.compile_dir(Path(kaldi_ev.__file__).parent, quiet=1)  # as pip does on installing
    corpus = enter_recipe(folder)
    for part in parts:
        if part in PARTS:
            if not Path(HERE, "ev/final.ev").exists():
                run(PREPARE)
            keep(part, PARTS[part]())
        if part == "sat":
            keep(f"sat-{corpus}", sat(corpus))
        if part == "short":
            keep(part, short())
        for name in DECODES.get(part, ()):
            decode(corpus, name, timed=True)


if __name__ == "__main__":
    is_usable = sys.argv[2:] and set(sys.argv[2:]) <= {*PARTS, *DECODES, "sat", "short"}
    main(*sys.argv[1:]) if is_usable else sys.exit(__doc__)

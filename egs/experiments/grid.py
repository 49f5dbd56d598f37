#!/usr/bin/env python3
"""Compares our word errors with Kaldi's at few training speakers and little speech. Kaldi's decoder serves both sides.

Usage: egs/experiments/grid.py <recipe-dir> [<seconds>:<training speakers>]...
The recipe needs data/train, data/dev, exp/tri3 with its graph, exp/tri3_ali, conf/decode.config and steps_ev.
The default is 2, 7 and 30 seconds, each with 5, 10 and 28 speakers, which takes over an hour of one core. A cell's
decodes stay in exp/grid_<speakers>; remove that to decode again. Each line that is printed compares us with the
better of Kaldi's methods, with each side at its best LM weight. Kaldi's basis is from the same speakers as our space.
"""

from __future__ import annotations

import itertools
import os
import sys
from pathlib import Path

import numpy as np
from bench import run, subset
from decodes import BASIS_50, FMLLR, MAKE_BASIS_50, OURS
from hypotheses import Run, at_best_weight

from kaldi_ev.evaluate.comparison import FRAMES_A_SECOND
from kaldi_ev.files.text import by_key, encode_lines, read_keyed, read_lists

CELLS = [f"{seconds}:{speakers}" for seconds in (2, 7, 30) for speakers in (5, 10, 28)]
GRAPH, OPTIONS = "exp/tri3/graph", "--nj 1 --config conf/decode.config --skip-scoring true"
FMLLR_SECONDS = 10  # with less, many a speaker falls short of the 500 frames of speech that Kaldi's fMLLR asks for
LM_WEIGHTS = range(10, 29)


def word_ends() -> dict[str, list[int]]:
    """For each utterance of data/dev, the frames at which a word or a pause ends.

    They come from a rough decode, and not from the transcripts.
    """
    out, model = "exp/tri3/grid_rough", "exp/tri3/final.alimdl"
    search = f"--beam 8 --max-active 300 --lattice-beam 0.1 --model {model}"
    run(f"[ -f {out}/done ] || {{ steps/decode.sh {OPTIONS} {search} {GRAPH} data/dev {out}; touch {out}/done; }}")
    phones = run(
        f"lattice-best-path 'ark:gunzip -c {out}/lat.1.gz |' ark:/dev/null ark:- |"
        f"ali-to-phones --write-lengths=true {model} ark:- ark,t:-"
    )
    kinds, ends = read_keyed("data/lang/phones/word_boundary.int"), {}
    for key, *fields in map(str.split, phones.output.splitlines()):
        times = itertools.accumulate(map(int, fields[1::3]))
        ends[key] = [
            t for t, phone in zip(times, fields[::3], strict=True) if kinds[phone] not in ("begin", "internal")
        ]
    return ends


def pieces_of(length: int, ends: list[int], frames: int) -> list[tuple[int, int]]:
    """Spans of about `frames`, cut at the nearest of the `ends`. None is under a quarter of that."""
    cuts = [0]
    for wanted in np.linspace(0, length, max(round(length / frames), 1) + 1)[1:-1]:
        cut = min(ends or [0], key=lambda end: abs(end - wanted))
        if min(cut - cuts[-1], length - cut) >= frames / 4:
            cuts.append(cut)
    return list(itertools.pairwise([*cuts, length]))


def test_set(seconds: int) -> str:
    """Make a data directory of all of data/dev, regrouped into speakers of about `seconds`, and return its path.

    A speaker is some utterances in a row or, where those are too long, a piece `<utterance>@<number>` of one. Each has
    its own mean.
    """
    data, frames = f"data/grid_{seconds}s", seconds * FRAMES_A_SECOND
    if Path(data, "cmvn.scp").exists():
        return data
    places = read_keyed("data/dev/feats.scp")
    shown = run("feat-to-len scp:data/dev/feats.scp ark,t:-").output
    lengths = {key: int(length) for key, length in map(str.split, shown.splitlines())}
    utterances, feats, utt2spk = frames / np.mean(list(lengths.values())), {}, {}
    if utterances < 0.75:
        ends = word_ends()
        for key, length in lengths.items():
            for number, (start, stop) in enumerate(pieces_of(length, ends.get(key, []), frames)):
                name = f"{key}@{number:03}"
                feats[name], utt2spk[name] = f"{places[key]}[{start}:{stop - 1}]", name
    else:
        feats = places
        for keys in read_lists("data/dev/spk2utt").values():
            for group in np.array_split(keys, max(int(len(keys) / round(utterances) + 0.5), 1)):
                utt2spk |= dict.fromkeys(group.tolist(), str(group[0]))
    Path(data).mkdir(exist_ok=True)
    for name, table in (("feats.scp", feats), ("utt2spk", utt2spk)):
        Path(data, name).write_bytes(encode_lines(by_key(table).items()))
    run(f"utils/utt2spk_to_spk2utt.pl {data}/utt2spk >{data}/spk2utt; steps/compute_cmvn_stats.sh {data}")
    return data


def system(speakers: int) -> str:
    """Copy tri3, with a space and a basis from so many evenly spread training speakers, and return its path."""
    folder, names = f"exp/grid_{speakers}", list(read_keyed("data/train/spk2utt"))
    if not Path(folder, "fmllr.basis").exists():
        spread = [names[number * len(names) // speakers] for number in range(speakers)]
        data = subset("data/train", f"data/grid_{speakers}", spread)
        run(f"""steps_ev/train_ev.sh --nj 1 {data} data/lang exp/tri3_ali {folder}; echo 1 >{folder}/num_jobs
            gunzip -c exp/tri3_ali/ali.*.gz | copy-int-vector ark:- ark,t:- | utils/filter_scp.pl {data}/utt2spk |
              sort | gzip >{folder}/ali.1.gz
            cat exp/tri3_ali/trans.* >{folder}/trans.1
            srcdir={folder} steps/get_fmllr_basis.sh {data} data/lang {folder}""")
    return folder


def decoded(script: str, data: str, out: str) -> Run:
    """Run a decoding script, unless `out` has its result already, and score it at its best LM weight."""
    command = f"{script} {OPTIONS} {GRAPH} {data} {out}"
    run(f"[ -f {out}/done ] || {{ {command}; touch {out}/done; }}")
    return at_best_weight(command, out, GRAPH, read_lists("data/dev/text"), LM_WEIGHTS)


def compare(seconds: int, speakers: int) -> str:
    """Decode one cell of the grid on both sides, and return the line that compares us with Kaldi's better method."""
    data, folder, first = test_set(seconds), system(speakers), f"exp/tri3/grid_{seconds}s.si"
    # Kaldi's unadapted first pass is the same for all its methods.
    search = "--acwt $acwt --beam $first_beam --max-active $first_max_active --model exp/tri3/final.alimdl"
    unadapted = f"steps/decode.sh --nj 1 --skip-scoring true {search} {GRAPH} {data} {first}"
    run(f"{MAKE_BASIS_50}; . conf/decode.config; [ -f {first}/done ] || {{ {unadapted}; touch {first}/done; }}")
    theirs = {"basis fMLLR": decoded(f"{BASIS_50} --si-dir {first}", data, f"{folder}/basis_{seconds}s")}
    if seconds >= FMLLR_SECONDS:
        theirs["fMLLR"] = decoded(f"{FMLLR} --si-dir {first}", data, f"exp/tri3/grid_{seconds}s")
    ours = decoded(OURS, data, f"{folder}/ours_{seconds}s")
    name = min(theirs, key=lambda each: theirs[each].score.rate)
    kaldis, us = (f"{each.score.rate:.2f} at LM weight {each.lm_weight}" for each in (theirs[name], ours))
    p = ours.score.p_value(theirs[name].score)
    return f"{seconds} s, {speakers} training speakers: {name} {kaldis}, ours {us}, p = {p:.2g}"


def main(folder: str, *cells: str) -> None:
    os.chdir(folder)
    for cell in cells or CELLS:
        print(compare(*map(int, cell.split(":"))), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] and sys.argv[1][0] != "-" else sys.exit(__doc__)

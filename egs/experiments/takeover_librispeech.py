#!/usr/bin/env python3
"""Kaldi's own mini_librispeech recipe, from features to the chain model's examples, with and without --replace.

Usage: egs/experiments/takeover_librispeech.py <work-dir> <LibriSpeech> <cmudict.dict>
Needs KALDI_ROOT, flac and sox, and takes about three hours of CPU. A second call goes on where the first stopped.
Each side has its own copy of the recipe, in which `steps` is a real folder. The data, the dictionary and the grammar
are those of our own recipe. The scripts are changed only to run two jobs, to need no GPU, to suit the installed
OpenFst, and to stop after a stage.

A stage that neither calls a replaced script nor reads what one wrote is the same on both sides. It runs once, in the
replaced recipe, so that the noise in its time does not hide the difference.
"""

from __future__ import annotations

import gzip
import math
import os
import re
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

from bench import ROOT, keep, run
from hypotheses import Run

from kaldi_ev.files.text import read_lists

GMM, IVECTORS, CHAIN = "run.sh", "local/nnet3/run_ivector_common.sh", "local/chain2/run_tdnn.sh"


class Stages(NamedTuple):
    """One row of the table: the stages `first` to `last` of a script. Shared stages run once for both sides."""

    title: str
    script: str
    first: int
    last: int
    is_shared: bool = False


STAGES = (
    Stages("features", GMM, 2, 2, is_shared=True),
    Stages("`mono`", GMM, 3, 3, is_shared=True),
    Stages("`tri1`", GMM, 4, 4, is_shared=True),
    Stages("`tri2b`", GMM, 5, 5, is_shared=True),
    Stages("`train_sat.sh`", GMM, 6, 6),
    Stages("pronunciations, `align_fmllr.sh`", GMM, 7, 7),
    Stages("graph, `decode_fmllr.sh`, rescoring", GMM, 8, 8),
    Stages("features at three speeds", IVECTORS, 1, 1, is_shared=True),
    Stages("`align_fmllr.sh` at three speeds", IVECTORS, 2, 2),
    Stages("high-resolution features, i-vectors", IVECTORS, 3, 6, is_shared=True),
    Stages("`align_fmllr_lats.sh`", CHAIN, 10, 11),
    Stages("chain tree", CHAIN, 12, 12),
    Stages("chain examples", CHAIN, 14, 19),
)
EDITS = (
    (r"^ *local/download_and_untar.*", ":"),
    (r"! cuda-compiled", "false"),
    (r"--nj \d+", "--nj 2"),
    (r"--num-(threads|processes) \d+", r"--num-\1 1"),
    (r"^if \[ \$stage -le (\d+) \]", r'[ \1 -le "$LAST_STAGE" ] || exit 0\n\g<0>'),
)


def as_arpa(grammar: str) -> str:
    """Turn our recipe's bigram from fstprint's text to ARPA. State 0 starts a sentence; state 1 is the unigram."""
    arcs, word_of, backoff = [], {"0": "<s>"}, {}
    for source, *rest in map(str.split, grammar.splitlines()):
        target, word, _, *cost = rest if rest[2:] else ("1", "</s>", "", *rest)
        chance = -float(cost[0]) / math.log(10) if cost else 0.0
        if word == "#0":
            backoff[source] = chance
        else:
            arcs.append((source, word, chance))
            word_of[target] = word
    backoff = {word_of[state]: chance for state, chance in backoff.items()}
    unigrams = [("<s>", -99.0), *((word, chance) for source, word, chance in arcs if source == "1")]
    ones = [f"{chance} {word}" + f" {backoff.get(word)}" * (word in backoff) for word, chance in unigrams]
    twos = [f"{chance} {word_of[source]} {word}" for source, word, chance in arcs if source != "1"]
    head = ["\\data\\", f"ngram 1={len(ones)}", f"ngram 2={len(twos)}"]
    return "\n".join([*head, "", "\\1-grams:", *ones, "", "\\2-grams:", *twos, "", "\\end\\", ""])


def copy_recipe(tree: Path) -> Path:
    """Copy Kaldi's recipe into `tree` and apply EDITS, unless it is there already. Returns the recipe's folder."""
    kaldi, recipe = Path(os.environ["KALDI_ROOT"]), tree / "egs/mini_librispeech/s5"
    if recipe.exists():
        return recipe
    shutil.copytree(kaldi / "egs/mini_librispeech/s5", recipe, symlinks=True)
    for name in ("src", "tools", "egs/wsj", "egs/librispeech"):
        (tree / name).symlink_to(kaldi / name)
    run(f"rm steps; cp -r {kaldi}/egs/wsj/s5/steps steps; sed -i s/queue.pl/run.pl/ cmd.sh", recipe)
    if "--project_type" in run("fstproject --help 2>&1 || true", recipe).output:  # OpenFst 1.8 renamed the option
        run("sed -i s/--project_output=true/--project_type=output/ steps/lmrescore_const_arpa.sh", recipe)
    for script in (GMM, IVECTORS, CHAIN):
        text = (recipe / script).read_text()
        for old, new in EDITS:
            text = re.sub(old, new, text, flags=re.MULTILINE)
        (recipe / script).write_text(text)
    return recipe


def prepare_data(recipe: Path, corpus: Path, cmudict: Path) -> None:
    """Write the data, dictionary and grammars that the recipe's stages 0 and 1 would make of their downloads."""
    ours = ROOT / "egs/mini_librispeech/s5/local"
    run(
        f"""mkdir -p own/local data/local/lm; cd own; cp {ours}/* local; ln -sfn ../utils .; touch path.sh
        local/prepare.sh {corpus} {cmudict}; cd ..
        cp -r own/data/train data/train_clean_5; cp -r own/data/dev data/dev_clean_2
        cp -r own/data/local/dict data/local/dict_nosp
        utils/prepare_lang.sh data/local/dict_nosp '<UNK>' data/local/lang_tmp_nosp data/lang_nosp""",
        recipe,
    )
    grammar = run("cd own/data/lang; fstprint --isymbols=words.txt --osymbols=words.txt G.fst", recipe).output
    for size in ("small", "med", "large"):
        (recipe / f"data/local/lm/lm_tg{size}.arpa.gz").write_bytes(gzip.compress(as_arpa(grammar).encode()))


def seconds_of(stages: Stages, recipe: Path, copy_to: Path | None = None) -> str:
    """Run the stages, unless that is done, and return their CPU seconds.

    `copy_to` gets a copy of what they write, except archives.
    """
    record = recipe / f"seconds/{Path(stages.script).stem}.{stages.first}"
    if not record.exists():
        run("mkdir -p seconds; touch seconds/begun", recipe)
        cost = run(f"LAST_STAGE={stages.last} ./{stages.script} --stage {stages.first} &>{record}.log", recipe)
        if copy_to:
            written = "find data exp -newer seconds/begun ! -type d ! -name '*.ark'"
            run(f"{written} -exec cp -a --parents -t {copy_to} {{}} +", recipe)
        record.write_text(f"{cost.cpu:.0f}")
    return record.read_text()


def best(recipe: Path, decode: str) -> Run:
    """The hypotheses at the weight and the penalty that give the fewest errors in the recipe's own scoring."""
    folder = f"exp/tri3b/decode_{decode}"
    chosen = run(f"grep WER {folder}/wer_* | utils/best_wer.sh", recipe).output.split()[-1].split("_")[-2:]
    words = f"utils/int2sym.pl -f 2- data/lang/words.txt {folder}/scoring/{'.'.join(chosen)}.tra"
    found = {key: said for key, *said in map(str.split, run(words, recipe).output.splitlines())}
    command = "egs/experiments/takeover_librispeech.py <work> <LibriSpeech> <cmudict.dict>"
    return Run.scored(command, read_lists(recipe / "data/dev_clean_2/text"), found, lm_weight=int(chosen[0]))


def main(work: Path, corpus: Path, cmudict: Path) -> None:
    kaldis, ours = (copy_recipe(work / side) for side in ("kaldi", "ours"))
    if not (kaldis / "data").exists():
        run("kaldi-ev install-steps --replace", ours)
        prepare_data(ours, corpus, cmudict)
        shutil.copytree(ours / "data", kaldis / "data")

    def row(stages: Stages) -> tuple[str, str, str]:
        if stages.is_shared:
            seconds = seconds_of(stages, ours, copy_to=kaldis)
            return stages.title, seconds, seconds
        return stages.title, seconds_of(stages, kaldis), seconds_of(stages, ours)

    keep("takeover-librispeech", map(row, STAGES))
    for side, recipe in (("kaldi", kaldis), ("ours", ours)):
        best(recipe, "tglarge_dev_clean_2").save("takeover", f"{side}.librispeech")


if __name__ == "__main__":
    main(*(Path(name).resolve() for name in sys.argv[1:])) if len(sys.argv) == 4 else sys.exit(__doc__)

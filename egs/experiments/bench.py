"""What the experiments share: the trained recipes, timed processes, and the stored rows of tables."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RESULTS = Path(os.environ.get("KALDI_EV_RESULTS", ROOT / "egs/experiments/results")).resolve()
TEST_SET = {"an4": "data/test", "speechocean762": "data/dev", "mini_librispeech": "data/dev"}
LM_WEIGHTS = {"an4": range(7, 31), "speechocean762": range(12, 31), "mini_librispeech": range(7, 21)}  # of score.sh
CONFIG = {corpus: "" if corpus == "an4" else "--config conf/decode.config" for corpus in TEST_SET}
SAT = {  # the arguments with which each run.sh calls train_sat.sh, but for the last
    "an4": "500 3000 data/train data/lang exp/tri2_ali",
    "speechocean762": "1000 8000 data/train data/lang exp/tri2_ali",
    "mini_librispeech": "--config conf/train.config 2500 15000 data/train data/lang exp/tri2_ali",
}
Row = Sequence[object]

# A child's peak memory starts at its parent's, so a small process starts the shell, and reports on it.
_LAUNCHER = """import os, resource, sys
status = os.spawnvp(os.P_WAIT, "bash", ["bash", "-c", sys.argv[1]])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(f"\\n{used.ru_utime + used.ru_stime} {used.ru_maxrss / 1024}", end="")
sys.exit(bool(status))"""


@dataclass(frozen=True)
class Cost:
    """What a shell line took, in seconds and megabytes, and its standard output."""

    cpu: float
    wall: float
    megabytes: float  # of the largest process
    output: str


def run(command: str, folder: Path = Path()) -> Cost:
    """Run a shell line in `folder` and return its cost. The experiment ends if the line fails.

    The line gets the folder's path.sh and one BLAS thread, and each BLAS is free to pick its best kernel.
    """
    environment = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS_")}
    environment |= {
        "OPENBLAS_NUM_THREADS": "1",
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    }
    line, start = f"set -eo pipefail; if [ -f path.sh ]; then . ./path.sh; fi; {command}", time.monotonic()
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        launcher = [sys.executable, "-S", "-c", _LAUNCHER, line]
        done = subprocess.run(launcher, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=log)
        output, _, used = done.stdout.decode().rpartition("\n")
        if done.returncode:
            log.seek(0)
            sys.exit(f"failed: {command}\n{output[-1000:]}{log.read()[-2000:]}")
    cpu, megabytes = map(float, used.split())
    return Cost(cpu, time.monotonic() - start, megabytes, output)


def enter_recipe(folder: str) -> str:
    """Change to egs/<corpus>/s5, whose run.sh must have run, and return the name of the corpus.

    The experiments add to its data/ and exp/.
    """
    path = Path(folder).resolve()
    if path.parent.name not in TEST_SET or not (path / "exp/tri3_ev/final.ev").exists():
        sys.exit(f"{folder} must be egs/<corpus>/s5, after its run.sh; the corpora are {', '.join(TEST_SET)}")
    if (path / "steps/.kaldi").exists():
        sys.exit(
            f"{folder} is switched by --replace, so its steps are not Kaldi's. Undo that, and run its run.sh again"
        )
    os.chdir(path)
    return path.parent.name


def copy_recipe(copy: Path) -> str:
    """The shell line that makes a second recipe in `copy`. It shares this one's data, and starts at stage 3."""
    links = " ".join(str(Path(name).absolute()) for name in ("conf", "local", "data", "mfcc", "utils", "steps"))
    linking = f"ln -s {links} {copy}; ln -s $PWD/exp/tri2_ali {copy}/exp"
    return f"mkdir -p {copy}/exp; cp run.sh path.sh cmd.sh {copy}; {linking}"


def run_stages(corpus: str, first: int, last: int, nj: int = 2) -> str:
    """The shell line that runs these stages of a recipe's run.sh. Not for stage 0, which reads the audio."""
    no_audio = "unused unused" if corpus == "mini_librispeech" else "unused"
    return f"./run.sh --nj {nj} --stage {first} --stop-stage {last} {no_audio}"


def subset(source: str, name: str, speakers: list[str]) -> str:
    """Write the data directory `name` with only these speakers of `source`, and return `name`."""
    run(f"utils/subset_data_dir.sh --spk-list <(printf '%s\\n' {' '.join(speakers)}) {source} {name}")
    return name


def keep(name: str, rows: Iterable[Row]) -> None:
    """Print the rows as they come, and store them as results/rows/<name>.tsv."""
    lines = []
    for row in rows:
        lines.append("\t".join(map(str, row)) + "\n")
        print(lines[-1], end="", flush=True)
    (RESULTS / "rows").mkdir(parents=True, exist_ok=True)
    (RESULTS / f"rows/{name}.tsv").write_text("".join(lines))


def kept(name: str) -> list[list[str]]:
    """The rows that `keep` stored under `name`."""
    return [line.split("\t") for line in (RESULTS / f"rows/{name}.tsv").read_text().splitlines()]

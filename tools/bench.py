"""What the measuring tools share: a writable copy of a corpus, Kaldi's programs, and timed processes."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("KALDI_EV_SHARED", ROOT.parent / "shared")).resolve()
TEST_SET = {"an4": "data/test", "speechocean762": "data/dev"}

# A child's peak memory starts at its parent's, so a small process starts the shell, and reports on it.
_LAUNCHER = """import os, resource, sys
status = os.spawnvp(os.P_WAIT, "bash", ["bash", "-c", sys.argv[1]])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(f"\\n{used.ru_utime + used.ru_stime} {used.ru_maxrss / 1024}", end="")
sys.exit(bool(status))"""


@dataclass(frozen=True)
class Cost:
    cpu: float
    wall: float
    megabytes: float  # of the largest process
    output: str


def run(command: str, folder: Path) -> Cost:
    """Run a shell line as a whole process, on one thread, with each BLAS free to pick its best kernel."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS_")}
    environment |= {
        "OPENBLAS_NUM_THREADS": "1",
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    }
    log, start = folder / f"last.{os.getpid()}.log", time.monotonic()
    with log.open("w") as errors:
        line = f"set -eo pipefail; if [ -f path.sh ]; then . ./path.sh; fi; {command}"
        launcher = [sys.executable, "-S", "-c", _LAUNCHER, line]
        done = subprocess.run(launcher, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=errors)
    output, _, used = done.stdout.decode().rpartition("\n")
    if done.returncode:
        sys.exit(f"failed: {command}\n{output[-1000:]}{log.read_text()[-2000:]}")
    cpu, megabytes = map(float, used.split())
    return Cost(cpu, time.monotonic() - start, megabytes, output)


def recipe(corpus: str, work: Path) -> Path:
    """A writable copy of a shared corpus, set up as a Kaldi recipe if KALDI_ROOT is set."""
    folder = work.resolve() / corpus
    if not folder.exists():
        shutil.copytree(SHARED / "data" / corpus, folder, copy_function=shutil.copyfile)
        for path in (folder, *folder.rglob("*/")):
            path.chmod(0o755)
        if kaldi := os.environ.get("KALDI_ROOT"):
            for name in ("steps", "utils"):
                (folder / name).symlink_to(Path(kaldi) / "egs/wsj/s5" / name)
            shutil.copy(ROOT / "egs" / corpus / "s5/path.sh", folder)
            shutil.copytree(ROOT / "egs" / corpus / "s5/local", folder / "local")
    run("kaldi-ev install-steps", folder)
    return folder


def subset(folder: Path, source: str, name: str, speakers: list[str]) -> str:
    """A data directory with only `speakers`."""
    (folder / name).mkdir(parents=True, exist_ok=True)
    keys = {*speakers, *(utt for utt, spk in pairs(folder / source / "utt2spk").items() if spk in speakers)}
    for path in (folder / source).iterdir():
        if path.is_file() and path.suffix in ("", ".scp"):
            lines = [line for line in path.read_text().splitlines(True) if line.split()[0] in keys]
            (folder / name / path.name).write_text("".join(lines))
    return name


def pairs(path: Path) -> dict[str, str]:
    return dict(line.split(maxsplit=1) for line in path.read_text().splitlines())


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)

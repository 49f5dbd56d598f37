"""One call of a Kaldi script, in a recipe and in its twin after --replace, must leave the same.

That is the same exit status, the same files, and the same keys in each job's archives. Each seeded case draws the
script, the shape of `steps`, the data and its damage, an existing split, what is in the target, a --stage, and the
user's shell. KALDI_EV_CASES says how many to run. The few differences that are meant are the functions `explained_*`.
"""

import os
import random
import re
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from damage import DAMAGES
from helpers import contents, shell, split_by_hand, subset

from kaldi_ev.replace.replacement import replace

TRAIN = "--num-iters 3 --realign-iters 2"
SEARCH = "--beam 8 --first-beam 7 --lattice-beam 2"
# Each script's options, its arguments after the data, and the stages worth trying.
CALLS = {
    "align_fmllr.sh": ("--nj {nj}", "data/lang exp/{system} exp/out", range(1, 5)),
    "align_fmllr_lats.sh": ("--nj {nj} --generate-ali-from-lats true", "data/lang exp/{system} exp/out", range(1, 6)),
    "train_sat.sh": (f"{TRAIN} --fmllr-iters 1 150 200", "data/lang exp/ali exp/out", range(-4, 5)),
    "train_sat_basis.sh": (f"{TRAIN} --fmllr-iters 9 150 200", "data/lang exp/ali exp/out", range(-4, 5)),
    "train_quick.sh": (f"{TRAIN} 150 200", "data/lang exp/ali exp/out", range(-4, 4)),
    "get_fmllr_basis.sh": ("", "data/lang exp/ali", range(1, 2)),
    "decode_fmllr.sh": (f"--nj {{nj}} {SEARCH} exp/graph", "exp/{system}/out", range(1, 7)),
    "decode_fmllr_extra.sh": (f"--nj {{nj}} {SEARCH} exp/graph", "exp/{system}/out", range(1, 8)),
    "decode_basis_fmllr.sh": (f"--nj {{nj}} {SEARCH} exp/graph", "exp/{system}/out", range(1, 6)),
}
WEIGHTS = [5, 2, 4, 1, 1, 0.5, 5, 1, 1]
SHELLS = ["", "", "export SHELLOPTS;", "export CDPATH=/ method=x fast=x work=x;", "export LANG=C.UTF-8 srcdir=x;"]
OURS_ALONE = re.compile(r"(^|/)(\.kaldi-ev$|\.backup|final\.ev$|log/)")
KALDIS_WORKING_FILES = re.compile(r"/(pre_trans|trans_tmp|trans\d|lat\.tmp|lat\d|pre_wgt)")
# A job runner that fails at the nth job of a script, as a cluster may.
FAILING = '#!/usr/bin/env bash\necho >>jobs; [ "$(wc -l <jobs)" -ne "$1" ] && run.pl "${@:2}"\n'


@dataclass
class Result:
    status: int
    files: set
    keys: dict
    said: str
    in_backup: set

    @staticmethod
    def of(command, recipe):
        done = shell(command, check=False, cwd=recipe)
        found = [f"{top}/{path}" for top in ("data/set", "exp") for path in contents(recipe / top)]
        files = {name for name in found if not OURS_ALONE.search(name)}
        archives = (name for name in files if re.search(r"/(out|out\.si|ali)/((ali|lat)\.\d+\.gz|trans\.\d+)$", name))
        keys = {name: keys_of(name, recipe) for name in archives}
        in_backup = {re.sub(r"/\.backup/\d+", "", name) for name in found if "/.backup/" in name}
        return Result(done.returncode, files, keys, done.stderr, in_backup)


def keys_of(name, recipe):
    kind = Path(name).name.split(".")[0]
    program = {"ali": "copy-int-vector", "lat": "lattice-best-path", "trans": "feat-to-len"}[kind]
    with tempfile.NamedTemporaryFile() as file:
        shell(f"gunzip -cf <{name} | {program} ark:- ark,t:{file.name}", check=False, cwd=recipe)
        return {line.split()[0] for line in file.read().splitlines()}


@pytest.fixture
def systems(recipe):
    """Model directories with small spaces, so that jobs start sooner, and with Kaldi's basis."""
    for system in ("tri1", "tri3"):
        if not (folder := recipe / f"exp/{system}_both").exists():
            subset("data/train", f"data/{system}_both", lambda _, speaker: speaker < "fj")
            shell(f"kaldi-ev train --num-eigenvoices=5 data/{system}_both data/lang exp/{system}_ali {folder}")
            shell(f"steps/align_si.sh --nj 1 data/{system}_both data/lang {folder} {folder}_ali")
            shell(
                f"steps/get_fmllr_basis.sh data/{system}_both data/lang {folder}_ali; mv {folder}_ali/*.basis {folder}"
            )
    return recipe


def lay_out(source, recipe, draw, system):
    """A recipe with data/set and one model. Gives the speakers."""
    (recipe / "exp").mkdir(parents=True)
    steps, shape = (source / "steps").resolve(), draw.choice(["link", "folder", "folder of links"])
    for name in ("utils", "local", "path.sh", "mfcc", *["steps"] * (shape == "link")):
        (recipe / name).symlink_to((source / name).resolve())
    if shape != "link":
        shell(f"mkdir steps; {'cp -r' if shape == 'folder' else 'ln -s'} {steps}/* steps", cwd=recipe)
    (recipe / "exp/graph").symlink_to(source / f"exp/{system}/graph")
    lacking = shutil.ignore_patterns(*["final.ev"] * (draw.random() < 0.2))
    shutil.copytree(source / f"exp/{system}_both", recipe / f"exp/{system}", ignore=lacking)
    speakers = sorted(draw.sample(sorted(set((source / "data/train/utt2spk").read_text().split()[1::2])), 3))
    subset(source / "data/train", recipe / "data/set", lambda utt, who: who in speakers and utt[-4:] < "cen4")
    (recipe / "data/lang").symlink_to(source / "data/lang")
    (recipe / "failing").write_text(FAILING)
    (recipe / "failing").chmod(0o755)
    return speakers


def draw_case(source, recipe, draw):
    """Prepare `recipe`, and give the script's name and the command."""
    (script,) = draw.choices(list(CALLS), WEIGHTS)
    system, jobs, (options, arguments, stages) = draw.choice(["tri1", "tri3"]), draw.randint(1, 2), CALLS[script]
    speakers = lay_out(source, recipe, draw, system)
    if draw.random() < 0.3:
        draw.choice(DAMAGES)(recipe / "data/set", draw)
    elif draw.random() < 0.5:
        jobs, odd = 2, draw.choice(speakers)
        split_by_hand(recipe / "data/set", *draw.sample([[odd], [*set(speakers) - {odd}]], 2))
    if "exp/ali" in arguments:
        aligner = draw.choice(["align_fmllr.sh", "align_si.sh"])
        shell(f"steps/{aligner} --nj {jobs} data/set data/lang exp/{system} exp/ali", check=False, cwd=recipe)

    def command(first="", nj=jobs):
        return f"steps/{script} {first} {options} data/set {arguments}".format(nj=nj, system=system)

    earlier = draw.choice(["nothing", "nothing", "files", "finished", "failed", "failed", "more jobs"])
    target = recipe / arguments.split()[-1].format(system=system)
    if earlier == "files":
        (target / "log").mkdir(parents=True, exist_ok=True)
        for name in ("notes.txt", "log/mine.log", "final.mat", "num_jobs")[: draw.randint(2, 4)]:
            (target / name).write_text("1\n")
    elif earlier != "nothing":
        runner = f"--cmd './failing {draw.randint(2, 6)}'" * (earlier == "failed")
        shell(command(runner, 3 if earlier == "more jobs" else jobs), check=False, cwd=recipe)
    stage = draw.choice(stages) if draw.random() < (0.7 if earlier in ("finished", "failed") else 0.1) else None
    return script, f"{draw.choice(SHELLS)} {command('' if stage is None else f'--stage {stage}')}"


def explained_status(script, theirs, ours):
    """Our decode needs no working files of an earlier stage, and goes on where a job has nothing usable."""
    return "decode" in script and theirs.status and not ours.status


def explained_file(script, name, command, ours):
    """Our decode has other working files than Kaldi's, and neither makes nor removes those. It moves into the backup
    the archives of jobs that no longer exist, and the scores of the lattices that it displaces."""
    later_jobs = "23" if "--nj 1" in command else "3"
    is_outdated = name in ours.in_backup and re.search(rf"/((lat|trans)\.[{later_jobs}]|wer_|scoring)", name)
    return "decode" in script and (KALDIS_WORKING_FILES.search(name) or is_outdated)


def explained_keys(script, theirs, ours):
    """Our decode reads lists in any order, so it can cover utterances that Kaldi's loses."""
    return "decode" in script and ours > theirs


@pytest.mark.parametrize("seed", range(int(os.environ.get("KALDI_EV_CASES", 6))))
def test_a_replaced_script_leaves_what_kaldis_leaves(systems, tmp_path, record_property, seed):
    script, command = draw_case(systems, tmp_path / "kaldi", random.Random(seed))
    shell(f"cp -a {tmp_path}/kaldi {tmp_path}/ours")
    replace(tmp_path / "ours")
    theirs, ours = (Result.of(command, tmp_path / side) for side in ("kaldi", "ours"))
    record_property("case", f"{script}, status {theirs.status}, ours {ours.status}")
    if theirs.status != ours.status:
        assert explained_status(script, theirs, ours), command + ours.said
        return
    different = theirs.files ^ ours.files
    assert not [name for name in different if not explained_file(script, name, command, ours)], command + ours.said
    for name in theirs.keys.keys() & ours.keys.keys():
        assert theirs.keys[name] == ours.keys[name] or explained_keys(script, theirs.keys[name], ours.keys[name]), name
    record_property("differences", sorted(different) + [n for n in ours.keys if ours.keys[n] != theirs.keys.get(n)])
    record_property("gave way", "Kaldi's own" in ours.said)

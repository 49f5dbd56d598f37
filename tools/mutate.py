#!/usr/bin/env python3
"""Do the tests fail when the mathematics is wrong? Needs the extras `test` and `mutate`.

Usage: tools/mutate.py [named] [sample[:SIZE[:SEED]]]
  named   errors that once passed every test
  sample  a seeded sample (300, seed 0) of all the mutants that cosmic-ray makes of the layers below
Each runs in a copy of the checkout. One that fails a test, or outlasts the limit of CPU time, is killed.
Type annotations are not mutated, since they never run.
"""

from __future__ import annotations

import ast
import difflib
import os
import random
import resource
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"
import hypothesis  # noqa: F401  (loaded once, before the forks)
import pytest
import scipy.optimize
import scipy.sparse  # noqa: F401
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator, operator_names

ROOT = Path(__file__).resolve().parent.parent
LAYERS = ("model", "xform", "stats", "speakers", "spaces", "methods", "adapt")
SECONDS = 120
SLOW_TESTS = "the_commands"  # those with this in their names run whole commands, and would double the time
NAMED = {
    "wrong statistics in --fit=ml": (
        "spaces/fit_ml.py",
        "np.tensordot(self.first[speakers]",
        "np.tensordot(self.guess[speakers]",
    ),
    "mllr-a computes mllr-b": ("spaces/transforms.py", 'if approach != "a"', "if True"),
    "the robust kernel weight is ignored": ("methods/kev.py", "(0, float(robust))", "(0, 0.0)"),
    "compare --supervised is ignored": (
        "cli/compare.py",
        'values["one_pass"], values["supervised"]',
        'values["one_pass"], False',
    ),
    "the UBM's weight is constant": ("methods/auto.py", " * min(max(left, 0.0), 1.0)", ""),
    "no widened variances": ("methods/auto.py", "widened=inputs.blended_model", "widened=None"),
    "the blend is not scaled back": ("methods/method_inputs.py", "np.exp(-excess)", "1"),
    "the learnt prior has no shape": (
        "xform/transform_prior.py",
        "count / self.variances",
        "count + 0 * self.variances",
    ),
    "held-out errors are of the fit": ("spaces/trust.py", " / np.diag(inverse)[:, None]", ""),
    "no MAP in supervised auto": ("methods/auto.py", "if stats.posterior_mix.supervised", "if False"),
    "no prior at sev's root": ("methods/sev.py", "solve(space, stats, ridge,", "solve(space, stats, 0,"),
    "no prior in smllr": ("methods/smllr.py", "if inputs.options.prior", "if False"),
    "the pre-image overflows": (
        "spaces/kernel.py",
        "mix * np.exp(np.clip(exponents, -_MAX_EXPONENT, _MAX_EXPONENT))",
        "mix * np.exp(exponents)",
    ),
    "the pre-image runs away": ("spaces/kernel.py", " * (total > 0)", ""),
}


class Mutant(NamedTuple):
    name: str
    path: Path  # from the checkout's root
    code: str


def named() -> Iterator[Mutant]:
    for name, (file, old, new) in NAMED.items():
        code = (ROOT / "kaldi_ev" / file).read_text()
        if code.count(old) != 1:
            sys.exit(f"{file} no longer has '{old}' once")
        yield Mutant(name, Path("kaldi_ev", file), code.replace(old, new))


def _annotations(code: str) -> list[tuple[tuple[int, int], tuple[int, int]]]:
    nodes = (getattr(node, field, None) for node in ast.walk(ast.parse(code)) for field in ("annotation", "returns"))
    return [((n.lineno, n.col_offset), (n.end_lineno, n.end_col_offset)) for n in nodes if n]


def sample(size: int, seed: int) -> Iterator[Mutant]:
    operators = [cls() for cls in map(get_operator, sorted(operator_names())) if not cls.arguments()]
    everything = []
    for path in sorted(path for layer in LAYERS for path in (ROOT / "kaldi_ev" / layer).glob("*.py")):
        code = path.read_text()
        nodes, skipped = list(ast_nodes(get_ast(code))), _annotations(code)
        for operator in operators:
            starts = (start for node in nodes for start, _ in operator.mutation_positions(node))
            for occurrence, start in enumerate(starts):
                if not any(first <= start < last for first, last in skipped):
                    everything.append((path, operator, occurrence, start[0]))
    print(f"{len(everything)} mutants in all", flush=True)
    for path, operator, occurrence, line in random.Random(seed).sample(everything, size):
        code = mutate_code(path.read_text(), operator, occurrence)
        changed = (
            row[1:].strip() for row in difflib.ndiff(path.read_text().splitlines(), code.splitlines()) if row[0] == "+"
        )
        yield Mutant(
            f"{path.relative_to(ROOT)}:{line}: {next(changed, 'a line removed')}", path.relative_to(ROOT), code
        )


def passes(copy: Path, layer: str) -> bool:
    """Whether the tests pass in `copy`. Those of the mutant's `layer` run first."""
    tests = [f"tests/{name}" for name in sorted([*LAYERS, "native"], key=lambda name: name != layer)]
    if not (child := os.fork()):
        os.chdir(copy)
        sys.path.insert(0, str(copy))
        sys.dont_write_bytecode = False
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))  # a busy machine must not kill mutants
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
        chosen = ["tests/cli/test_directories.py"] if layer == "cli" else tests
        os._exit(pytest.main(["-xq", "--tb=no", "-p", "no:cacheprovider", "-k", f"not {SLOW_TESTS}", *chosen]))
    return os.waitpid(child, 0)[1] == 0


def rewrite(path: Path, code: str) -> None:
    path.write_text(code)
    for compiled in path.parent.glob(f"__pycache__/{path.stem}.*"):  # Python would trust it within the same second
        compiled.unlink()


def main(*parts: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch)
        for name in ("kaldi_ev", "tests"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        if not passes(copy, "model"):
            sys.exit("the tests fail with no mutant")
        for part in parts or ("named", "sample"):
            kind, *numbers = part.split(":")
            mutants = list(named() if kind == "named" else sample(*map(int, [*numbers, *["300", "0"][len(numbers) :]])))
            killed = 0
            for mutant in mutants:
                rewrite(copy / mutant.path, mutant.code)
                survived = passes(copy, mutant.path.parts[1])
                killed += not survived
                print("SURVIVED" if survived else "killed  ", mutant.name, flush=True)
                rewrite(copy / mutant.path, (ROOT / mutant.path).read_text())
            print(f"{kind}: {killed} of {len(mutants)} killed ({killed / len(mutants):.1%})", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

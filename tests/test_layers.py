"""Imports point one way."""

import ast

from helpers import ROOT, shell

LAYERS = [
    "errors",
    "options arrays parallel",
    "posteriors gmm",
    "stats tree",
    "sharing mllr fmllr smap search",
    "spaces",
    "voice",
    "methods mixtures",
    "evidence",
    "adaptation",
    "incremental",
    "io",
    "training decode synthetic recipe",
    "evaluate api",
    "__init__",
    "cli",
    "__main__",
]


def test_no_module_imports_from_its_own_layer_or_above():
    level = {name: number for number, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "kaldi_ev").rglob("*.py"):
        owner = path.relative_to(ROOT / "kaldi_ev").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "kaldi_ev":
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert name == owner or level.get(name, level["__init__"]) < level[owner], f"{path} imports {name}"


def test_help_does_not_load_numpy():
    code = "import sys; from kaldi_ev.cli.main import run; run(['--help']); sys.exit('numpy' in sys.modules)"
    assert "decode" in shell(f'python -c "{code}"').stdout

"""Imports point one way."""

import ast
import re
import shutil
import subprocess
import sys

import numpy as np
from helpers import ROOT, shell

from kaldi_ev.kaldi.model_file import load_model, read_mixtures
from kaldi_ev.tables.table_reader import read_all

# The folders, and the few files beside them, from the top down, as docs/architecture.md shows them.
SHOWN = (ROOT / "docs/architecture.md").read_text().split("```")[1]
LAYERS = ["__main__", *re.findall(r"^(\w+)(?:/|\.py)", SHOWN, re.MULTILINE)]


def test_no_module_imports_from_its_own_layer_or_above():
    level = {name: -number for number, name in enumerate(LAYERS)} | {"__init__": 0.5 - LAYERS.index("api")}
    for path in (ROOT / "kaldi_ev").rglob("*.py"):
        owner = path.relative_to(ROOT / "kaldi_ev").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "kaldi_ev":
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert name == owner or level.get(name, level["__init__"]) < level[owner], f"{path} imports {name}"


def test_no_two_modules_share_a_name():
    names = [path.name for path in (ROOT / "kaldi_ev").rglob("*.py") if path.stem != "__init__"]
    assert len(names) == len(set(names))


def test_a_new_method_is_one_file_and_its_option_one_line(corpus, tmp_path):
    package = shutil.copytree(ROOT / "kaldi_ev", tmp_path / "kaldi_ev")
    (package / "methods/push.py").write_text(
        "from kaldi_ev.methods.method import Method\n"
        "METHOD = Method('push', lambda setup, stats, voice: voice.moved(voice.offsets() + setup.options.push))\n"
    )
    text, line = (package / "options.py").read_text(), '    push: float = option(0.0, SHARE, "How far to push.")\n'
    (package / "options.py").write_text(text.replace("    sev_trigger:", line + "    sev_trigger:"))
    start = f"export PYTHONPATH={tmp_path}; cd {corpus};"
    adapt = "kaldi-ev adapt --method=push --push=0.5 --one-pass exp/ev/final.mdl ark:feats/test.ark"
    shell(f"{start} {adapt} ark:{tmp_path}/out")
    gmm, pushed = load_model(corpus / "exp/ev/final.mdl").gmm, read_all(f"ark:{tmp_path}/out", read_mixtures)
    np.testing.assert_allclose(pushed["test00-00"].gmm().means, gmm.means + 0.5 * gmm.deviations, atol=1e-5)
    for command in ("kaldi-ev decode", "kaldi-ev compare", "kaldi-ev step align_ev.sh"):
        assert "How far to push." in shell(f"{start} {command} --help").stdout


def test_help_does_not_load_numpy():
    code = "import sys; from kaldi_ev.cli.main import run; run(['--help']); sys.exit('numpy' in sys.modules)"
    assert "decode" in shell(f'python -c "{code}"').stdout


def test_a_decoding_job_loads_no_code_for_training():
    """That code, and the libraries that it brings, would add 4 MB to every job."""
    program = "import sys, kaldi_ev.cli.job, kaldi_ev.jobs.pass_job; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "kaldi_ev.adapt.em_loop" in loaded and "kaldi_ev.pipeline.training" not in loaded

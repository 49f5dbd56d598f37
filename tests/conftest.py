import fcntl
import logging
import os
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest
from helpers import OWN_RECIPE, ROOT, SHARED, subset
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits
from worlds import plant, plant_rough

from kaldi_ev.cli.main import run
from kaldi_ev.evaluate import synthetic
from kaldi_ev.replace.replacement import replace

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # a failure is reported at once, which tools/mutate.py needs
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs the shared data at {SHARED} (KALDI_EV_SHARED)")
    return SHARED / "data"


@pytest.fixture(scope="session")
def golden(shared):
    return shared / "golden"


@pytest.fixture(scope="session")
def inputs(shared):
    return shared / "inputs"


@pytest.fixture(scope="session")
def tri1(shared):
    return shared / "an4/exp/tri1/final.mdl"


class Result(NamedTuple):
    status: int
    out: str
    err: str


class Cli:
    """Runs kaldi-ev in this process. An exception that would be a traceback fails the test."""

    def __init__(self, capfd):
        self._capfd = capfd

    def __call__(self, *arguments):
        self._capfd.readouterr()
        status = run(list(map(str, arguments)))
        return Result(status, *self._capfd.readouterr())

    def ok(self, *arguments):
        result = self(*arguments)
        assert result.status == 0, result.err
        return result

    def fails(self, *arguments, saying=()):
        result = self(*arguments)
        assert result.status != 0
        assert result.err.count("ERROR") == 1, result.err
        for words in [saying] if isinstance(saying, str) else saying:
            assert words in result.err[result.err.index("ERROR") :], result.err
        return result


@pytest.fixture
def cli(capfd, monkeypatch):
    monkeypatch.setattr(
        logging.getLogger("kaldi_ev"), "propagate", False
    )  # reports cannot hold keys that are not UTF-8
    return Cli(capfd)


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    """The synthetic corpus with a trained space in exp/ev, and its training features in feats/train.ark."""
    root = tmp_path_factory.mktemp("corpus")
    synthetic.write_corpus(root)
    assert run(["train", *(str(root / name) for name in ("data/train", "data/lang", "exp/mono_ali", "exp/ev"))]) == 0
    return root


@pytest.fixture
def here(corpus, tmp_path, monkeypatch):
    """Inside a copy of the synthetic corpus, whose path a shell would misread."""
    root = tmp_path / "a récipe; $x |"
    shutil.copytree(corpus, root)
    monkeypatch.chdir(root)
    return root


def trained_an4(shared, folder):
    """An AN4 recipe in `folder`, with two spaces. The first worker to ask trains them, and the others wait."""
    root = folder / "an4-trained"
    with open(folder / "an4.lock", "w") as lock, pytest.MonkeyPatch.context() as patch:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (root / "exp/tri3_ev/final.ev").exists():
            shutil.copytree(shared / "an4", root, copy_function=shutil.copyfile, dirs_exist_ok=True)
            for each in (root, *root.rglob("*/")):
                each.chmod(0o755)
            patch.chdir(root)
            for system in ("tri1", "tri3"):
                assert run(["train", "data/train", "data/lang", f"exp/{system}_ali", f"exp/{system}_ev"]) == 0
    return root


@pytest.fixture(scope="session")
def an4_copy(shared, tmp_path_factory):
    mine = tmp_path_factory.getbasetemp()
    of_all_workers = mine.parent if "PYTEST_XDIST_WORKER" in os.environ else mine
    return shutil.copytree(trained_an4(shared, of_all_workers), tmp_path_factory.mktemp("recipe") / "an4")


@pytest.fixture
def an4(an4_copy, monkeypatch):
    """Inside a writable AN4 recipe, with spaces in exp/tri1_ev and exp/tri3_ev."""
    monkeypatch.chdir(an4_copy)
    return an4_copy


@pytest.fixture(scope="session")
def kaldi_root():
    if not os.environ.get("KALDI_ROOT"):
        pytest.skip("needs Kaldi: set KALDI_ROOT")
    return Path(os.environ["KALDI_ROOT"])


@pytest.fixture(scope="session")
def kaldi_programs():
    if not shutil.which("latgen-faster-mapped"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Kaldi's programs on the PATH")


@pytest.fixture
def empty(tmp_path, monkeypatch):
    """Inside an empty folder."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def any_recipe(an4):
    """As `an4`, with our scripts in place. The others are Kaldi's if KALDI_ROOT is set, and else our small ones."""
    root = os.environ.get("KALDI_ROOT")
    if not (root or shutil.which("latgen-faster-mapped")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Kaldi's programs on the PATH, or KALDI_ROOT")
    if not (an4 / "steps").exists():
        for name in ("steps", "utils"):
            (an4 / name).symlink_to(Path(root, "egs/wsj/s5", name) if root else OWN_RECIPE / name)
        source = ROOT / "egs/an4/s5" if root else OWN_RECIPE
        shutil.copy(source / "path.sh", an4)
        shutil.copytree(source / "local", an4 / "local")
        assert run(["install-steps"]) == 0
    return an4


@pytest.fixture
def recipe(kaldi_root, any_recipe):
    """As `any_recipe`, for a test that needs Kaldi's scripts."""
    return any_recipe


@pytest.fixture
def small_recipe(kaldi_root, any_small_recipe):
    """As `any_small_recipe`, for a test that needs Kaldi's scripts."""
    return any_small_recipe


@pytest.fixture
def any_small_recipe(any_recipe, tmp_path, monkeypatch):
    """Inside a small AN4 recipe with its own steps. In data/few, the last two speakers have one utterance each."""
    recipe = any_recipe
    shutil.copytree((recipe / "steps").resolve(), tmp_path / "steps", symlinks=True)
    for name in ("utils", "local", "path.sh", "mfcc"):
        (tmp_path / name).symlink_to((recipe / name).resolve())
    for name in ("data/lang", "exp/tri2", "exp/tri2_ali", "exp/tri3"):
        shutil.copytree(name, tmp_path / name, ignore=shutil.ignore_patterns("decode*", "ours"))
    lone = ("mblb-cen3", "mblw-cen3")
    subset("data/train", tmp_path / "data/few", lambda utt, speaker: speaker < "ffz" or utt in lone)
    subset("data/test", tmp_path / "data/test", lambda _, speaker: speaker < "fv")
    (tmp_path / "exp/tri3_ev").symlink_to(recipe / "exp/tri3_ev")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def replaced(small_recipe):
    """As `small_recipe`, after install-steps --replace."""
    replace(small_recipe)
    return small_recipe


@pytest.fixture(scope="session")
def world():
    return plant()


@pytest.fixture(scope="session")
def rough():
    return plant_rough()


@pytest.fixture(scope="session")
def rough_space(rough):
    """With the fixed priors, whose constants a test can write out."""
    return rough.space(num_eigenvoices=3, tree_depth=2, learn_priors=False)

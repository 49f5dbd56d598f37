"""The manual's figures are those of the stored hypotheses."""

import re
import shutil

import pytest
from helpers import ROOT, edit, shell

from kaldi_ev.evaluate.scoring import Score

EXPERIMENTS = ROOT / "egs/experiments"
RESULTS = EXPERIMENTS / "results"


def test_the_experiments_page_covers_every_stored_file_and_script():
    page = (EXPERIMENTS / "README.md").read_text()
    matches = {pattern: set(RESULTS.glob(pattern)) for pattern in re.findall(r"`([^`<\s]+\.(?:txt|tsv))`", page)}
    assert [pattern for pattern, paths in matches.items() if not paths] == []
    assert set().union(*matches.values()) == {path for path in RESULTS.rglob("*") if path.is_file()}
    assert [path.name for path in EXPERIMENTS.glob("*.py") if f"`{path.name}`" not in page] == []


def test_the_tables_and_pictures_agree_with_what_is_stored():
    shell(f"python {EXPERIMENTS}/report.py --check")


@pytest.mark.parametrize(
    ("name", "page"), [("an4/speaker.replaced.txt", "README.md"), ("an4/conditions.snr5.cold.auto.txt", "noise.png")]
)
def test_one_more_error_is_noticed(tmp_path, name, page):
    def worsened(lines):
        key, length, inserted, rest = lines[1].split(b" ", 3)
        return [lines[0], b"%s %s %d %s" % (key, length, int(inserted) + 1, rest), *lines[2:]]

    edit(shutil.copytree(RESULTS, tmp_path / "results") / name, worsened)
    done = shell(f"KALDI_EV_RESULTS={tmp_path}/results python {EXPERIMENTS}/report.py --check", check=False)
    assert done.returncode and f"{page} disagrees" in done.stderr


@pytest.mark.parametrize(
    ("corpus", "test_set"), [("an4", "test"), ("speechocean762", "dev"), ("mini_librispeech", "dev")]
)
def test_the_stored_counts_are_those_of_the_stored_words(shared, corpus, test_set):
    data = shared / corpus.removeprefix("mini_") / "data"
    for path in (RESULTS / corpus).iterdir():
        own_set = re.search(r"\.(cv|noise|phone|room)\.", path.name)
        lines = map(str.split, (data / (own_set[1] if own_set else test_set) / "text").read_text().splitlines())
        text = {key: ["O" if (corpus, w) == ("an4", "OH") else w for w in words] for key, *words in lines}
        rows = [line.split() for line in path.read_text().splitlines()[1:]]
        score = Score.of({row[0]: text[row[0]] for row in rows}, {row[0]: row[5:] for row in rows})
        assert score.errors.tolist() == [sum(map(int, row[2:5])) for row in rows], path
        assert len(rows) == len(text) or path.name.startswith(("enrolment", "children")), path

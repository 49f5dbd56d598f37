#!/usr/bin/env python3
"""Rewrites the manual's tables and pictures, and the recipes' RESULTS, from results/ and egs/papers/counts.

Usage: egs/experiments/report.py [--check]
A page takes a table between the lines <!--report:NAME--> and <!--end-->. --check changes nothing, and fails if a file
disagrees. Neither Kaldi nor the corpora are needed.
"""

from __future__ import annotations

import importlib
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

import profile_tables
import tabulation
from bench import RESULTS, ROOT, TEST_SET
from decodes import OF_RECIPE
from pictures import PICTURES
from replaced import IN_PLACE_OF
from tabulation import markdown, stored

TABLES = tabulation.TABLES | profile_tables.TABLES
PAPERS = ROOT / "egs/papers"
sys.path.append(str(PAPERS / "local"))


def section(name: str) -> str:
    """The Markdown that belongs after the marker <!--report:`name`-->."""
    if name in TABLES:
        return markdown(TABLES[name]())
    counts = importlib.import_module("claims").Counts.load(PAPERS / f"counts/{name}.json")
    return f"{importlib.import_module(name).report(counts).strip()}\n"


def texts() -> Iterator[tuple[Path, str]]:
    """Each page of the manual and each recipe's RESULTS, with the text that it should have."""
    pattern = re.compile(r"(<!--report:(\w+)-->\n).*?(<!--end-->)", re.DOTALL)
    for page in (ROOT / "README.md", PAPERS / "README.md", *sorted((ROOT / "docs").glob("*.md"))):
        yield page, pattern.sub(lambda found: f"{found[1]}\n{section(found[2])}\n{found[3]}", page.read_text())
    for corpus, data in TEST_SET.items():
        head = f"# Word errors that ./run.sh prints for {data}. docs/results.md has the method and the intervals.\n"
        head += "# tri3 is Kaldi's, and tri3_ev is that model with final.ev. A cold utterance is its own speaker.\n"
        head += "# Each final.ev is from --simulate=false. By default, the errors with it differ by a few words.\n"
        before = _printed(corpus, {name: name for name in OF_RECIPE})
        after = f"# After `kaldi-ev install-steps --replace` and `./run.sh --stage 3`:\n{_printed(corpus, IN_PLACE_OF)}"
        yield ROOT / f"egs/{corpus}/s5/RESULTS", f"{head}{before}\n{after}"


def _printed(corpus: str, decodes: Mapping[str, str]) -> str:
    """The lines that run.sh prints. `decodes` maps each stored decode to the one of OF_RECIPE whose folder it has."""
    runs = {OF_RECIPE[place].out: stored(corpus, name) for name, place in decodes.items()}
    return "".join(f"exp/{out}/wer_{each.lm_weight}:{each.score}\n" for out, each in runs.items())


def update(path: Path, content: bytes | None) -> None:
    """Write a file that is out of date. With no `content`, as under --check, fail instead."""
    if content is None:
        sys.exit(f"{path} disagrees with {RESULTS}; run egs/experiments/report.py")
    path.write_bytes(content)


def main(check: bool) -> None:
    for path, text in texts():
        if text != path.read_text():
            update(path, None if check else text.encode())
    for name, picture in PICTURES.items():
        path = ROOT / f"docs/figures/{name}.png"
        if not check or picture.digest().encode() not in path.read_bytes():
            update(path, None if check else picture.png())


if __name__ == "__main__":
    main(bool(sys.argv[1:])) if sys.argv[1:] in ([], ["--check"]) else sys.exit(__doc__)

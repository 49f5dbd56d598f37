"""Usage: experiment.py <paper> <counts.json>. Measures, unless the counts are there already, and prints the report."""

from __future__ import annotations

import importlib
import sys
from pathlib import Path

from claims import Counts


def main(paper: str, path: Path) -> None:
    module = importlib.import_module(paper)
    if not path.exists():
        module.measure().save(path)
    print(module.report(Counts.load(path)))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2])) if len(sys.argv) == 3 else sys.exit(__doc__)

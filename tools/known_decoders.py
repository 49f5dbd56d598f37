#!/usr/bin/env python3
"""Print the digests of Kaldi's decoding scripts, for kaldi_ev/recipe/kaldi_scripts.py.

Usage: tools/known_decoders.py <git directory of Kaldi>
Run it when Kaldi changes one of them, after checking that steps/decode_ev.sh does what the new version does.
"""

from __future__ import annotations

import subprocess
import sys
import textwrap

from kaldi_ev.recipe.kaldi_scripts import REPLACED, Role, body_digest, split_script

SINCE = "2015-01-01"


def main(repository: str) -> None:
    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", f"--git-dir={repository}", *arguments], text=True)

    digests = {}
    for name in (name for name, replaced in REPLACED.items() if replaced.role is Role.DECODE):
        path = f"egs/wsj/s5/steps/{name}"
        later = git("log", "--format=%H", f"--since={SINCE}", "--", path)
        for commit in (later + git("log", "--format=%H", "-1", f"--until={SINCE}", "--", path)).split():
            if parts := split_script(git("show", f"{commit}:{path}")):
                digests[body_digest(parts[1])] = None
    print(textwrap.fill(" ".join(digests), 117))


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)

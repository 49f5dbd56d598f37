"""A --config file, which is shell, as Kaldi's scripts source it. Lines of `--name=value` count as assignments."""

import os
import re
import shlex
import subprocess
from collections.abc import Iterable, Mapping
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.source import to_bytes, to_text
from kaldi_ev.files.text import parse_options, read_lines

_LITERAL = re.compile(r"""(?:--[\w-]+|\w+-[\w-]*=)(?:[^"'#]|"[^"]*"|'[^']*')*(?:#.*)?""")
_STOP_AT_UNKNOWN_COMMAND = "trap '[ $? -ne 127 ] || exit 1' ERR"
_PRINT_EXPORTS = r"""for name in $(compgen -e); do printf '%s=%s\0' "$name" "${!name-}"; done"""


def as_shell(path: Path) -> str:
    """The text of a config file as bash can source it: with plain line ends, and each `--name=value` as a variable."""
    lines: list[str] = []
    for number, line in read_lines(path):
        is_literal = _LITERAL.fullmatch(line) and not "".join(lines[-1:]).endswith("\\\n")
        lines.append(_assignments(parse_options([(number, line)], path)) if is_literal else f"{line}\n")
    return "".join(lines)


def read_config(path: Path | None, values: Mapping[str, str], prelude: str = "") -> dict[str, str]:
    """Source a config file in bash, and return those of the variables `values` that it changes.

    The bash `prelude` runs first. Whatever the two export enters our environment.
    """
    text = as_shell(path) if path else ""
    print_values = r"printf '%s\0' " + " ".join(f'"${{{name}-}}"' for name in values)
    program = f"""{_assignments(values)}{prelude}
        bash -n -c "$1" "$0" || exit
        {_STOP_AT_UNKNOWN_COMMAND}
        . /dev/fd/3 3<<<"$1" >&2
        set +eu
        {print_values}
        {_PRINT_EXPORTS}"""
    done = subprocess.run(["bash", "-c", program, str(path), to_bytes(text)], capture_output=True, input=b"")
    if not done.stdout:
        cause = re.sub(r".*line \d+: ", "", to_text(done.stderr).strip().split("\n")[-1])
        raise KaldiEvError(f"{path} cannot be read as shell: {cause or 'it ends the shell'}")
    words = [os.fsdecode(word) for word in done.stdout.split(b"\0")[:-1]]
    exports = (word.split("=", 1) for word in words[len(values) :])
    os.environ.update((name, value) for name, value in exports if name not in ("_", "SHLVL", "PWD", *values))
    return {name: new for name, new in zip(values, words, strict=False) if new != values[name]}


def unused_names(path: Path, known: Iterable[str]) -> list[str]:
    """The variables that a config file sets, and that are neither `known` nor expanded or exported by the file."""
    text = as_shell(path)
    used = re.findall(r"(?:\$\{?|export +)(\w+)", text)
    return sorted(set(re.findall(r"(?:^|[\s;])(\w+)=", text)) - {*known, *used})


def _assignments(settings: Mapping[str, str]) -> str:
    return "".join(f"{name.replace('-', '_')}={shlex.quote(value)}\n" for name, value in settings.items())

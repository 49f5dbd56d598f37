"""A --config file: shell, as Kaldi's scripts source it, or lines of --name=value, as its programs read them."""

import contextlib
import logging
import os
import re
import shlex
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.source import to_bytes
from kaldi_ev.files.text import parse_options, read_lines
from kaldi_ev.options import dashed

log = logging.getLogger(__name__)
_NAME = r"[A-Za-z_]\w*"
_SHELLS_OWN = re.compile(r"_|BASH.*|S?RANDOM|(EPOCH)?(SECONDS|REALTIME)|LINENO|PIPESTATUS|FUNCNAME|(OLD)?PWD|DIRSTACK")
# Writes each variable's name, attributes and value, before and after the file $1 is sourced.
_PROGRAM = r"""
__dump() {
  local __name
  for __name in $(compgen -v); do
    printf '%s\0%s\0%s\0' "$__name" "${__exported/* $__name */x}" "${!__name-}"
  done
}
__snapshot() { __exported=" $(compgen -e | while read -r __e; do printf '%s ' "$__e"; done)"; __dump >"$1"; }
command_not_found_handle() { echo "$1" >>"$__folder/not-found"; return 127; }
__folder=$1
. "$__folder/defaults"
__snapshot "$__folder/before"
. "$__folder/config" >&2
set +eu
__snapshot "$__folder/after"
"""


@dataclass(frozen=True)
class Config:
    """What a --config file sets.

    `settings` are the variables that it sets or changes, by dashed name. `exports` are those of them that are exported,
    by their names in the shell. `helpers` are the dashed names that the file itself expands or exports, which therefore
    need not be options.
    """

    settings: dict[str, str]
    exports: dict[str, str] = field(default_factory=dict)
    helpers: frozenset[str] = frozenset()


def read_config(path: Path, defaults: Mapping[str, str]) -> Config:
    """Source a --config file in bash, which runs any commands in it, and return what it sets.

    Lines of `--name=value` count as assignments. The file sees the environment, and the `defaults`, which are by dashed
    name, as shell variables. A variable that it leaves as it was is not returned. What it prints becomes a warning, and
    a file that ends the shell raises KaldiEvError.

    If bash finds a syntax error, or runs the file and meets an unknown command, the file is read literally instead.
    Nothing is then expanded, every setting is returned even if it is the default, and there are no `exports` or
    `helpers`. A line that does not start with a setting raises KaldiEvError. One that has other words too gives only
    its first setting, with a warning.
    """
    lines = read_lines(path)
    text = _as_shell(path, lines)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "config").write_bytes(to_bytes(text))
        (folder / "defaults").write_bytes(to_bytes(_assignments(defaults)))
        if subprocess.run(["bash", "-n", folder / "config"], capture_output=True).returncode:
            return _read_literally(path, lines, "")
        done = subprocess.run(["bash", "-c", _PROGRAM, "bash", folder], capture_output=True, stdin=subprocess.DEVNULL)
        if (folder / "not-found").exists():
            command = os.fsdecode((folder / "not-found").read_bytes().split(b"\n")[0])
            return _read_literally(path, lines, f"; as shell, it runs '{command}', which is not on the PATH")
        printed = os.fsdecode(done.stderr).replace(str(folder / "config"), str(path)).strip()
        if not (folder / "after").exists():
            raise KaldiEvError(f"{path} ends the shell that reads it{printed and ': ' + printed}")
        before, after = _read_snapshot(folder / "before"), _read_snapshot(folder / "after")
    if printed:
        log.warning("%s printed: %s", path, printed)
    changed = {name: state for name, state in after.items() if state != before.get(name)}
    exports = {name: value for name, (exported, value) in changed.items() if exported}
    helpers = frozenset(dashed(name) for name in [*re.findall(rf"\$\{{?({_NAME})", text), *exports])
    return Config({dashed(name): value for name, (_, value) in changed.items()}, exports, helpers)


def is_for_shell(path: Path) -> bool:
    """Whether a script can source the file as it is: it has no `--name=value` or `dashed-name=value` lines.

    It must also be plain text, with no carriage return, NUL or byte-order mark. Its syntax as shell is not checked.
    A file that is binary or cannot be read raises KaldiEvError.
    """
    lines, raw = read_lines(path), path.read_bytes()
    is_plain_text = not re.search(rb"[\r\0]|\xef\xbb\xbf", raw)
    return is_plain_text and _as_shell(path, lines) == "".join(f"{line}\n" for _, line in lines)


def _assignments(settings: Mapping[str, str]) -> str:
    """Shell lines that set a variable for each of the `settings` whose name allows that."""
    named = ((name.replace("-", "_"), value) for name, value in settings.items())
    return "".join(f"{name}={shlex.quote(value)}\n" for name, value in named if re.fullmatch(_NAME, name, re.ASCII))


def _as_shell(path: Path, lines: list[tuple[int, str]]) -> str:
    """The lines as a script, with `--name=value` and `dashed-name=value` turned into literal assignments."""
    text = ""
    for number, line in lines:
        with contextlib.suppress(KaldiEvError, ValueError):
            if re.search(r"(^|[\s;])(--\w|\w+-[\w-]*=)", re.sub(r"\"[^\"]*\"|'[^']*'|\s#.*", "", line)):
                shlex.split(text, comments=True)  # fails within a quotation that spans lines
                if not text.endswith("\\\n"):
                    line = _assignments(parse_options([(number, line)], path))
        text += line + "\n"
    return text


def _read_literally(path: Path, lines: list[tuple[int, str]], hint: str) -> Config:
    """Read a file that bash cannot run. Each line starts with a setting, whose value is taken literally."""
    settings: dict[str, str] = {}
    for number, line in lines:
        try:
            settings |= parse_options([(number, line)], path)
        except KaldiEvError as error:
            match = re.match(r"""(?:export\s+|--)?([\w-]+)=(?:"([^"]*)"|'([^']*)'|([^\s;]*))""", line)
            if not match:
                raise KaldiEvError(f"{error}{hint}") from None
            if rest := line[match.end() :].strip():
                log.warning("%s, line %d: '%s' is ignored; quote a value that has spaces", path, number, rest)
            settings[dashed(match[1])] = "".join(filter(None, match.groups()[1:]))
    return Config(settings)


def _read_snapshot(path: Path) -> dict[str, tuple[bool, str]]:
    """Whether each variable is exported, and its value, from a file that `_PROGRAM` wrote."""
    words = [os.fsdecode(word) for word in path.read_bytes().split(b"\0")]
    rows = zip(words[::3], words[1::3], words[2::3], strict=False)
    return {
        name: (mark == "x", value)
        for name, mark, value in rows
        if not name.startswith("__") and not _SHELLS_OWN.fullmatch(name)
    }

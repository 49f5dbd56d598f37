"""A recipe's own script, with calls of hooks.sh before the statements that we exchange, and running it.

The copy is made for each call, and is never stored. So the user's edits, the splits, the stages and the files that are
left are Kaldi's by construction.
"""

from __future__ import annotations

import contextlib
import fcntl
import itertools
import os
import re
import shlex
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.jobs.runner import started
from kaldi_ev.replace.kaldi_scripts import Role

RUN_OWN, DONE = '"$@"', "true"  # answers: run the statement as it is, or go on without it
_HOOKS = Path(__file__).with_name("hooks.sh")
_BEGIN = 'kaldi_ev_ask begin "$@"; set -- ${kaldi_ev_arguments[@]+"${kaldi_ev_arguments[@]}"}\n'
_SHEBANG = re.compile(r"#! *(?:\S*/env +)?(?:\S*/)?(?:ba)?sh((?: +-\w+)*) *\n")
_READS_OPTIONS = re.compile(r"^(\.|source) +\S*parse_options\.sh\b.*\n", re.MULTILINE)
_STATEMENT = re.compile(r"(?:.*\\\n)*.*\n?")  # a line and those that continue it
_COMMAND = re.compile(r"[ \t!]*(?:if[ \t!]+)?(?=(?P<job>\$\{?cmd\}?\s)|(?P<call>\S*/decode(_si)?\.sh\s))")
_PROGRAM = re.compile(r"""(?:\.log"?|\\\||['"](?:&&|\|)['"])[\s\\]+([^\s$]*)""")
_ESTIMATORS = {f"gmm-est-{kind}fmllr{form}" for kind in ("", "basis-") for form in ("", "-gpost")}
_DECODERS = {"gmm-latgen-faster", "gmm-latgen-faster-parallel"}
# What a job may run besides, and still be needless once our passes have run.
_HELPERS = {"ali-to-post", "lattice-to-post", "weight-silence-post", "gmm-post-to-gpost", "compose-transforms"}
_HELPERS |= {"lattice-determinize-pruned", "lattice-determinize-pruned-parallel"}
_HELPERS |= {"lattice-prune", "gmm-rescore-lattice"}
_HELPERS |= {"gunzip", "gzip", "zcat", "rm", "mv"}


class Variables(dict[str, str]):
    """A running script's variables, by name."""

    def path(self, name: str) -> Path:
        """The variable `name`, which the script must have set."""
        if not self.get(name):
            raise KaldiEvError(f"the script has no ${name}")
        return Path(self[name])


class Event(NamedTuple):
    """What a hook sends: its `kind`, the `words` of its statement, and the script's `variables`."""

    kind: str
    words: list[str]
    variables: Variables


class _Statement(NamedTuple):
    start: int  # in the text, of the command
    line: int
    programs: set[str]  # that its job runs. There are none in a call of decode.sh
    text: str


@dataclass(frozen=True)
class PrivateCopy:
    """The `text` of a script with our hooks, and the names of the `options` that the script itself has."""

    role: Role
    text: str
    options: frozenset[str]

    @staticmethod
    def of(path: Path, role: Role, is_first_pass: bool = False) -> PrivateCopy:
        """Read a script. If we cannot take it over, KaldiEvError says why, and at which line."""
        text = os.fsdecode(path.read_bytes())
        if not (shebang := _SHEBANG.match(text)):
            raise KaldiEvError(f"{path}, line 1: it is not a script of bash")
        if not (head := _READS_OPTIONS.search(text)):
            raise KaldiEvError(f"{path} does not read its options with parse_options.sh")
        statements, hooks = list(_statements(text, head.end())), {}
        if is_first_pass:
            hooks = {each.start: "kaldi_ev_ask first " for each in statements if each.programs & _DECODERS}
        elif role is Role.DECODE:
            hooks = _decoding_hooks(path, statements)
        elif role.estimates:
            hooks = _estimating_hooks(path, statements)
        hooked = text
        for place, hook in sorted((hooks if is_first_pass else hooks | {head.end(): _BEGIN}).items(), reverse=True):
            hooked = hooked[:place] + hook + hooked[place:]
        # A decoding script may look for Kaldi's basis, and remove the working files of the jobs that we leave out.
        hooked = re.sub(r"(for \w+ in .*) \S*/fmllr\.basis", r"\1", hooked) if role is Role.DECODE else hooked
        prelude = 'rm() { command rm -f "$@"; }; ' if role is Role.DECODE else ""
        prelude += f". {shlex.quote(str(_HOOKS))}; {shebang[1] and f'set{shebang[1]}; '}"
        options = re.findall(r"(?:^|;)\s*(?:export +)?(\w+)=", text[: head.end()], re.MULTILINE)
        return PrivateCopy(role, f"{prelude}{hooked}\nexit\n", frozenset(options))

    def run(self, name: str, arguments: Sequence[str], answer: Callable[[Event], str]) -> int:
        """Run the script under this `name`, and return its status. `answer` gives the bash that each hook is to run."""
        ours, theirs = socket.socketpair()
        with theirs:
            channel = fcntl.fcntl(theirs, fcntl.F_DUPFD_CLOEXEC, 100)  # scripts use the low numbers themselves
        command = ["bash", "-c", self.text, name, *arguments]
        environment = {**os.environ, "KALDI_EV_CHANNEL": str(channel)}
        with ours, started(command, pass_fds=[channel], env=environment) as process:
            os.close(channel)

            def hang_up() -> None:  # what the script has left in the background holds the channel too
                process.wait()
                with contextlib.suppress(OSError):
                    ours.shutdown(socket.SHUT_RD)

            threading.Thread(target=hang_up, daemon=True).start()
            for event in _events(ours):
                ours.sendall(os.fsencode(answer(event)) + b"\0")
            status = process.wait()
        return status if status >= 0 else 128 - status


def with_arguments(arguments: Sequence[object]) -> str:
    """The answer to the event `begin`, which says what arguments the script is to go on with."""
    return f"kaldi_ev_arguments=({shlex.join(map(str, arguments))})"


def _events(channel: socket.socket) -> Iterator[Event]:
    def fields() -> Iterator[str]:
        rest = b""
        while piece := channel.recv(1 << 16):
            *whole, rest = (rest + piece).split(b"\0")
            yield from map(os.fsdecode, whole)

    stream = fields()
    for count in stream:
        kind, *words = itertools.islice(stream, int(count))
        yield Event(kind, words, Variables(each.split("=", 1) for each in itertools.takewhile(bool, stream)))


def _statements(text: str, start: int) -> Iterator[_Statement]:
    """The statements that run a job through $cmd, or that call decode.sh."""
    for found in _STATEMENT.finditer(text, start):
        if command := _COMMAND.match(found[0]):
            programs = set(_PROGRAM.findall(found[0])) if command["job"] else set()
            if programs or command["call"]:
                line = text.count("\n", 0, found.start()) + 1
                yield _Statement(found.start() + command.end(), line, programs, found[0])


def _refuse_unknown(path: Path, job: _Statement, known: set[str]) -> None:
    if unknown := job.programs - known:
        program = min(unknown) or "a program that a variable names"
        raise KaldiEvError(f"{path}, line {job.line}: the job runs {program}, which our own cannot stand in for")


def _estimating_hooks(path: Path, statements: list[_Statement]) -> dict[int, str]:
    jobs = [each for each in statements if each.programs & _ESTIMATORS]
    if not jobs:
        raise KaldiEvError(f"{path} runs no gmm-est-fmllr through $cmd")
    for job in jobs:
        _refuse_unknown(path, job, _ESTIMATORS | _HELPERS)
    return {job.start: "kaldi_ev_ask job " for job in jobs}


def _decoding_hooks(path: Path, statements: list[_Statement]) -> dict[int, str]:
    """Hooks for the first pass, and for every job from the first that estimates to the last that writes lattices."""
    first = next((each for each in statements if each.programs & _ESTIMATORS), None)
    if not first:
        raise KaldiEvError(f"{path} runs no gmm-est-fmllr through $cmd")
    later = [each for each in statements if each.start >= first.start and each.programs]
    last = next((each for each in later if re.search(r">\s*\$\{?dir\}?/lat\.JOB\.gz", each.text)), None)
    if not last:
        raise KaldiEvError(f"{path}, line {later[-1].line}: no job up to here writes $dir/lat.JOB.gz")
    hooks = {}
    for each in statements[: statements.index(last) + 1]:
        if each in later:
            _refuse_unknown(path, each, _ESTIMATORS | _DECODERS | _HELPERS)
            hooks[each.start] = f"kaldi_ev_ask {'last' if each is last else 'job'} "
        elif each.start < first.start and (not each.programs or each.programs & _DECODERS):
            hooks[each.start] = f"kaldi_ev_ask {'first' if each.programs else 'call'} "
    return hooks

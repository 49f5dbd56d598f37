"""The options of the scripts in steps/: their table, their --help, and reading them as Kaldi's parse_options.sh does.

The scripts declare their options through steps/options.sh, and evaluate the assignments that are written here.
"""

import os
import re
import shlex
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.options import FOR_SCRIPTS, PER_SPEAKER_OPTIONS, dashed, declared, in_shell

_CHECKED_BY_RECEIVER = ("adapt", "train", "space", "kaldi", "ignored")  # groups that a script only passes on
_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WIDTH = 110  # of --help
_COMMON, _SEARCH, _OTHER = "Common options", "Search", "Other options"
_SECTION_OF_GROUP = {
    "train": "How the space is built",
    "adapt": "Details of the methods",
    "kaldi": "Passed to Kaldi's script",
    "ignored": "Accepted so that calls of Kaldi's script still work",
}


class ScriptOption(NamedTuple):
    """One option, named as its shell variable. `group` is a key of FOR_SCRIPTS, `kaldi`, `ignored`, or empty."""

    group: str
    name: str
    default: str
    help: str

    @property
    def section(self) -> str:
        """The title under which --help lists the option."""
        if self.group not in ("kaldi", "ignored"):
            common = ("cmd", "nj", "stage", "num_threads", "method", "fast", "space", "num_eigenvoices")
            if self.group in ("mode", "speakers") or self.name in common:
                return _COMMON
            if self.group == "search" or self.name.endswith("beam") or self.name == "max_active":
                return _SEARCH
        return _SECTION_OF_GROUP.get(self.group, _OTHER)


OptionTable = Mapping[str, ScriptOption]


def option_table(declarations: Iterable[str]) -> OptionTable:
    """A script's options by name. A declaration is `group|name|default|help`, or a key of FOR_SCRIPTS for all of those.

    A later declaration of an option overrides an earlier one. The option keeps its place, and its group if the new one
    is empty.
    """
    table: dict[str, ScriptOption] = {}
    for declaration in declarations:
        if "|" in declaration:
            own = ScriptOption(*declaration.split("|", 3))
            table[own.name] = own._replace(group=own.group or table.get(own.name, own).group)
            continue
        for each in (each for cls in FOR_SCRIPTS[declaration] for each in declared(cls)):
            choices = f" The choices are {', '.join(map(str, each.kind))}." if type(each.kind) is tuple else ""
            table[each.name] = ScriptOption(declaration, each.name, in_shell(each.default), each.help + choices)
    return table


def help_text(table: OptionTable) -> str:
    """The part of a script's --help that follows its usage: the options, in sections."""
    sections = dict.fromkeys((_COMMON, _SEARCH, _OTHER, *_SECTION_OF_GROUP.values()), "")
    config = ScriptOption("mode", "config", "", "Read options from this shell file. The command line overrides it.")
    for option in (*table.values(), config):
        default = f"  [default: {option.default}]" if option.default else ""
        start = f"  --{dashed(option.name):20} "
        lines = textwrap.wrap(option.help + default, _WIDTH - len(start), break_on_hyphens=False)
        sections[option.section] += start + f"\n{' ' * len(start)}".join(lines) + "\n"
    return "".join(f"\n{title}:\n{lines}" for title, lines in sections.items() if lines)


def default_assignments(table: OptionTable) -> str:
    """Bash that sets each option to its default, and `names_in_<group>` to the names of each group's options.

    Options with no group are in `own`. There are also the groups `all` and `per_speaker`. Each `names_in_<group>` is
    one string of names with spaces between, not an array.
    """
    groups = {"all": list(table), "per_speaker": [name for name in table if name in PER_SPEAKER_OPTIONS]}
    for option in table.values():
        groups.setdefault(option.group or "own", []).append(option.name)
    return _assignments({name: option.default for name, option in table.items()}, groups)


def read_options(table: OptionTable, current: Mapping[str, str], words: Sequence[str], script: str) -> str:
    """Bash that sets the options from each --config among `words`, and then from the other options among them.

    `current` has every option's value so far. The bash also exports what a config exports, and sets `args` to the words
    after the options, `names_in_given` to the options among `words` or changed by a config, and `names_in_changed` to
    those that are not at their defaults. An unknown option or a bad value raises KaldiEvError, which may refer to the
    --help of `script`. A config's exports enter this process's environment too.
    """
    pairs, arguments = split_options(words)
    if arguments and arguments[0].startswith("-"):
        unknown = f"unknown option {arguments[0]}; see {script} --help"
        raise KaldiEvError(unknown if arguments[1:] else f"the option {arguments[0]} needs a value")
    given: dict[str, str] = {}
    exports: dict[str, str] = {}
    for name, value in sorted(pairs, key=lambda pair: pair[0] != "config"):
        if name == "config":
            settings, exported = config_settings(Path(value), {**current, **given})
            exports |= exported
            os.environ.update(exported)  # for the next config
        elif name in table:
            settings = {name: value}
        else:
            raise KaldiEvError(f"unknown option --{dashed(name)}; see {script} --help")
        for key, text in settings.items():
            _check_kind(table[key], current[key], text)
        given |= settings
    values = {**current, **given}
    if not re.fullmatch(r"([1-9][0-9]*)?", values.get("nj", "")):
        raise KaldiEvError(f"--nj is a positive whole number, not '{values['nj']}'")
    if not 0 <= as_number("max_skipped", values.get("max_skipped", "0")) <= 1:
        raise KaldiEvError("--max-skipped is from 0 to 1")
    changed = [name for name, option in table.items() if values[name] != option.default]
    variables = {f"export {name}": value for name, value in exports.items()} | given
    return _assignments(variables, {"given": given, "changed": changed}) + f"args=({shlex.join(arguments)})\n"


def split_options(words: Sequence[str]) -> tuple[list[tuple[str, str]], list[str]]:
    """The leading `--name value` and `--name=value` as pairs (name with underscores, value), and the other words.

    A last `--name` with no value is left among the other words. No name is checked.
    """
    pairs, rest = [], list(words)
    while rest and rest[0].startswith("--") and ("=" in rest[0] or rest[1:]):
        name, equals, value = rest.pop(0).removeprefix("--").partition("=")
        pairs.append((name.replace("-", "_"), value if equals else rest.pop(0)))
    return pairs, rest


def config_settings(path: Path, current: Mapping[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """What a config file sets, as two dicts: those of the `current` options that it changes, and its other exports.

    Names have underscores. The file sees the `current` values as variables. It often serves several scripts, so
    anything else that it sets is dropped in silence, as is an option that it sets to its current value. The file is
    sourced in bash by `read_config`, so any commands in it run.
    """
    from kaldi_ev.files.config import read_config  # slow to import, and most calls have no config

    config = read_config(path, {dashed(name): value for name, value in current.items()})
    settings = {name: config.settings[dashed(name)] for name in current if dashed(name) in config.settings}
    return settings, {name: value for name, value in config.exports.items() if name not in current}


def as_number(name: str, text: str) -> float:
    """`text` as a number. If it is not one, KaldiEvError names the option `name`."""
    if not _NUMBER.fullmatch(text):
        raise KaldiEvError(f"--{dashed(name)} is a number, not '{text}'")
    return float(text)


def as_bool(name: str, text: str) -> bool:
    """Whether `text` is `true`. If it is not `false` either, KaldiEvError names the option `name`."""
    if text not in ("true", "false"):
        raise KaldiEvError(f"--{dashed(name)} is true or false, not '{text}'")
    return text == "true"


def _check_kind(option: ScriptOption, old: str, new: str) -> None:
    """Refuse a value that would make a boolean or a number something else."""
    if option.group in _CHECKED_BY_RECEIVER:
        return
    if old in ("true", "false"):
        as_bool(option.name, new)
    elif _NUMBER.fullmatch(old):
        as_number(option.name, new)


def _assignments(variables: Mapping[str, str], groups: Mapping[str, Collection[str]]) -> str:
    lists = {f"names_in_{group}": " ".join(names) for group, names in groups.items()}
    return "".join(f"{name}={shlex.quote(value)}\n" for name, value in {**variables, **lists}.items())

"""`kaldi-ev script`: the commands by which the recipe scripts call kaldi_ev/recipe.

It is private. But recipes hold copies of the scripts of earlier releases, so what those call must go on working.
The commands here are quick. Those that need NumPy are in other modules, which are loaded only when one is called.
"""

import importlib
import logging
import os
import sys
from pathlib import Path

import click

from kaldi_ev.cli import parsing as opt
from kaldi_ev.files import paths
from kaldi_ev.options import JobOptions
from kaldi_ev.recipe import job_logs, script_options


class _Commands(click.Group):
    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        """The command of that name: one of this module, or else of the first other module that has it."""
        names = "script_steps", "script_hooks", "script_finding", "script_nnet", "update_transforms"
        modules = (f"kaldi_ev.cli.{name}" for name in names)
        others = (getattr(importlib.import_module(module), cmd_name.replace("-", "_"), None) for module in modules)
        return self.commands.get(cmd_name) or next((each for each in others if isinstance(each, click.Command)), None)


def _print(text: str) -> None:
    """Write to stdout, with names in the bytes that they came in."""
    sys.stdout.buffer.write(os.fsencode(text))


def _by_name(settings: tuple[str, ...]) -> dict[str, str]:
    return dict(setting.split("=", 1) for setting in settings)


@click.group(cls=_Commands)
@click.option("--caller", help="The script in whose name warnings and errors are given.")
def command(caller: str | None) -> None:
    """The private commands that the scripts in steps_ev and the wrappers of --replace call."""
    click.get_current_context().obj = caller
    if caller:
        style = logging.Formatter(caller.replace("%", "%%") + ": %(levelname)s: %(message)s")
        logging.getLogger("kaldi_ev").handlers[0].setFormatter(style)


_declarations = click.option("--declare", multiple=True, help="An option as group|name|default|help, or a group.")


@command.command()
@_declarations
@click.option("--print", "form", type=click.Choice(["rows", "help", "defaults"]), default="rows")
@click.argument("groups", nargs=-1)
def options(declare: tuple[str, ...], form: str, groups: tuple[str, ...]) -> None:
    """Print a script's options as rows of group|name|default|help, as its --help, or as bash that sets defaults.

    The options are those of each --declare, and then those of the GROUPS, such as adapt, that options.py declares.
    """
    table = script_options.option_table([*declare, *groups])
    if form == "rows":
        _print("".join("|".join(option) + "\n" for option in table.values()))
    else:
        _print(script_options.help_text(table) if form == "help" else script_options.default_assignments(table))


@command.command(name="read-options")
@_declarations
@click.option("--current", multiple=True, help="An option's value so far, as name=value.")
@click.argument("words", nargs=-1)
@click.pass_obj
def read_options(caller: str, declare: tuple[str, ...], current: tuple[str, ...], words: tuple[str, ...]) -> None:
    """Print bash that sets a script's options, and the array `args` of its arguments, from its command line WORDS.

    Each --config among WORDS is read first, so the rest override it. An unknown option or a bad value is an error.
    """
    _print(script_options.read_options(script_options.option_table(declare), _by_name(current), words, caller))


@command.command()
@opt.arguments("path")
@click.argument("current", nargs=-1)
def config(path: Path, current: tuple[str, ...]) -> None:
    """Print the options that the config file PATH sets, and what else it exports. For earlier releases' scripts.

    CURRENT are the script's options, as name=value. The file sees them, and a setting of any other is dropped. A row is
    `export` or `option`, a name and a value, and the last is `end` and two empty fields. NUL ends each field.
    """
    settings, exports = script_options.config_settings(path, _by_name(current))
    rows = [*(("export", *item) for item in exports.items()), *(("option", *item) for item in settings.items())]
    _print("".join(f"{word}\0" for row in [*rows, ("end", "", "")] for word in row))


@command.command(name="mix-up")
@opt.arguments("missing")
def mix_up(missing: Path) -> None:
    """Print words to end a message about the file MISSING, if its folder was given in another's place."""
    _print(paths.mix_up(missing))


@command.command(name="clear-logs")
@click.argument("patterns", type=opt.PATH, nargs=-1)
def clear_logs(patterns: tuple[Path, ...]) -> None:
    """Remove our earlier logs, PATTERNS with JOB for any number, and move anybody else's into the backup."""
    job_logs.clear_logs(patterns)


@command.command(name="check-logs")
@click.option("--nj", type=click.IntRange(1), required=True)
@opt.options(JobOptions, "max_skipped")
@click.option("--quiet", type=bool, default=False, help="Give no warnings.")
@click.argument("pattern")
@opt.arguments("data_dir")
@click.argument("programs", nargs=-1)
def check_logs(pattern: str, nj: int, data_dir: Path, programs: list[str], max_skipped: float, quiet: bool) -> None:
    """Fail if the jobs' logs say that one of the PROGRAMS did no utterance of DATA_DIR, or skipped too large a share.

    PATTERN names the --nj logs, with JOB for the number. Fewer skips, and warnings in the logs, give a warning.
    """
    job_logs.check_logs(pattern, nj, data_dir, programs, max_skipped, quiet)


@command.command(name="private-copy")
@click.option("--find-speakers", is_flag=True, help="Make that the default of the script's option.")
@opt.arguments("path")
@click.argument("arguments", nargs=-1)
def private_copy(path: Path, arguments: tuple[str, ...], find_speakers: bool) -> None:
    """Print bash, for the caller to run, that does the recipe's script PATH on ARGUMENTS but with eigenvoices.

    A script that cannot take our hooks runs as it is, and says so. Nothing is written or run here.
    """
    from kaldi_ev.recipe.private_copy import private_copy

    sys.stdout.write(private_copy(path, arguments, find_speakers))

"""Command lines in Kaldi's manner: `--name=value`, `--flag=true|false`, `--config=file`."""

import dataclasses
import logging
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from kaldi_ev.options import Between, Kind, declared, in_shell

T = TypeVar("T")
Decorator = Callable[[Any], Any]
log = logging.getLogger(__name__)
PATH = click.Path(path_type=Path)
# decode.config files are shared with Kaldi's scripts, so the settings that only those know are passed over.
_FOREIGN_SETTINGS = {"lattice-beam", "nj", "cmd", "stage", "scoring-opts", "skip-scoring", "retry-beam"}


class Number(click.FloatRange):
    """The click type of a finite number within bounds. FloatRange alone lets NaN through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """`value` as a float. NaN, infinity or a number out of bounds is a usage error."""
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not a finite number", param, ctx)


class ModelFolder(click.Path):
    """The click type of a model directory, or of a zip of one, which is unpacked for as long as the command runs.

    The value is the Path of the folder that holds the model itself.
    """

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """The folder that holds the model: `value`, its acoustic/ folder, or a temporary one for a zip."""
        from kaldi_ev.kaldi import mfa

        path = Path(os.fsdecode(super().convert(value, param, ctx)))
        return ctx.with_resource(mfa.unpacked(path)) if ctx and mfa.is_zip(path) else mfa.model_folder(path)


class KaldiCommand(click.Command):
    """A command with our layout of --help, whose boolean options need no value."""

    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write --help into `formatter`. The command needs an entry in `help.EXAMPLES`."""
        from kaldi_ev.cli.help import help_text

        formatter.write(help_text(self, ctx))

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Parse `args`. A boolean `--flag` takes the next word if that is true or false, and otherwise means true."""
        flags = {name for param in self.params if param.type is click.BOOL for name in param.opts}
        following = [*args[1:], ""]
        args = [
            f"{arg}=true" if arg in flags and after not in ("true", "false") else arg
            for arg, after in zip(args, following, strict=False)
        ]
        return super().parse_args(ctx, args)


def _read_config(ctx: click.Context, _param: click.Parameter, paths: tuple[Path, ...]) -> None:
    """Make the settings of the --config files the command's defaults, and put their exports in the environment."""
    if not paths:
        return
    from kaldi_ev.files.config import read_config

    params = {opt[2:]: param for param in ctx.command.params for opt in param.opts if opt.startswith("--")}
    current = {name: in_shell(param.default) for name, param in params.items() if name != "config"}
    ctx.default_map = {}
    for path in paths:
        config = read_config(path, current)
        os.environ.update(config.exports)
        for name in sorted(config.settings.keys() - current.keys() - config.helpers - _FOREIGN_SETTINGS):
            log.warning("%s: '%s' is not an option of this command, and is ignored", path, name)
        known = {name: value for name, value in config.settings.items() if name in current}
        current |= known
        ctx.default_map |= {params[name].name or name: value for name, value in known.items()}


def warn_unused(name: str, reason: str) -> None:
    """Warn that the running command ignores its option `name` for `reason`, unless that option is at its default.

    `name` is spelt with underscores.
    """
    ctx = click.get_current_context()
    default = next(param.default for param in ctx.command.params if param.name == name)
    if ctx.params[name] not in (default, None):
        log.warning("--%s is ignored: %s", name.replace("_", "-"), reason)


def _click_type(kind: Kind) -> Any:
    if isinstance(kind, Between):
        return click.IntRange(int(kind.least), int(kind.most)) if isinstance(kind.most, int) else Number(*kind)
    return click.Choice(kind) if isinstance(kind, tuple) else PATH if kind is Path else kind


def option(name: str, default: Any, kind: Kind, text: str) -> Decorator:
    """A decorator that adds the option --`name`, with dashes for underscores. Shared options are in options.py."""
    flag, shown = f"--{name.replace('_', '-')}", default not in (None, "")
    return click.option(flag, type=_click_type(kind), default=default, help=text, show_default=shown)


def options(group: type, *only: str, without: str = "") -> Decorator:
    """A decorator that adds the options of a class of options.py: all but `without`, or `only` those named.

    Names are the class's fields, with underscores. `without` is one name. An unknown name is passed over.
    """
    chosen = [each for each in declared(group) if each.name != without and (not only or each.name in only)]
    return together(*(option(*each) for each in chosen))


def together(*decorators: Decorator) -> Decorator:
    """One decorator that acts like these, written above a function in this order."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def kaldi_command(*decorators: Decorator) -> Decorator:
    """A decorator that makes a function a command, with these options and arguments and with --config.

    A --config file, read by `read_config`, sets the command's defaults, and its exports enter the environment. A later
    file overrides an earlier one. A setting that the command lacks is ignored, with a warning unless it is one that
    Kaldi's scripts keep in the same files, such as nj.
    """
    text = "Read options from a file, whose lines are --name=value or name=value. The command line overrides it."
    config = click.option(
        "--config", type=PATH, multiple=True, is_eager=True, expose_value=False, callback=_read_config, help=text
    )
    return together(click.command(cls=KaldiCommand), *decorators, config)


def arguments(*names: str, kind: Any = PATH) -> Decorator:
    """A decorator that adds positional arguments, which are paths unless `kind` says otherwise."""
    return together(*(click.argument(name, type=kind) for name in names))


def model_folder(name: str) -> Decorator:
    """A decorator that adds a positional argument for a model directory, or a zip of one."""
    return click.argument(name, type=ModelFolder())


def pick(cls: type[T], values: dict[str, Any]) -> T:
    """Make the dataclass `cls` from those of a command's `values` that are its fields. None gives the default."""
    names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
    return cls(**{name: values[name] for name in names if values.get(name) is not None})

"""Command lines in Kaldi's manner: `--name=value`, `--flag=true|false`, `--config=file`."""

import dataclasses
import functools
import logging
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.config import read_config, unused_names
from kaldi_ev.options import IGNORED, PASSED_ON, Between, Kind, dashed, declared, in_shell
from kaldi_ev.usage.help import help_text

T = TypeVar("T")
Decorator = Callable[[Any], Any]
log = logging.getLogger(__name__)
PATH = click.Path(path_type=Path)
# decode.config files are shared with Kaldi's scripts, so the settings that only those know are passed over.
_FOREIGN_SETTINGS = ("lattice_beam", "nj", "cmd", "stage", "scoring_opts", "skip_scoring", "retry_beam")


class Number(click.FloatRange):
    """The click type of a finite number within bounds. FloatRange alone lets NaN through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """`value` as a float. NaN, infinity or a number out of bounds is a usage error."""
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not a finite number", param, ctx)


class ModelFolder(click.Path):
    """The click type of a model directory, or of a zip of one, which is unpacked while the command runs."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """The folder that holds the model: `value`, its acoustic/ folder, or a temporary one for a zip."""
        from kaldi_ev.kaldi import mfa

        path = Path(os.fsdecode(super().convert(value, param, ctx)))
        return ctx.with_resource(mfa.unpacked(path)) if ctx and mfa.is_zip(path) else mfa.model_folder(path)


class KaldiCommand(click.Command):
    """A command with our layout of --help, whose boolean options need no value."""

    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write --help into `formatter`."""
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


class ScriptCommand(KaldiCommand):
    """A command that reads its options as Kaldi's scripts do.

    A name may have underscores, an empty value asks for the default, and path.sh can change the defaults.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Parse `args`, whose options come first."""
        if {"-h", "--help"} & set(args):
            return super().parse_args(ctx, ["--help"])
        if Path("path.sh").is_file():
            _set_defaults(ctx, None, ". ./path.sh >/dev/null 2>&1; set +eu")
        pairs, rest = split_options(args)
        given = [f"--{dashed(name)}={value}" for name, value in pairs if _is_set(ctx, name, value)]
        return click.Command.parse_args(self, ctx, given + rest)


def split_options(words: Sequence[str]) -> tuple[list[tuple[str, str]], list[str]]:
    """The leading `--name value` and `--name=value` as pairs, with underscores in the names; and the other words."""
    pairs, rest = [], list(words)
    while rest and rest[0].startswith("--") and ("=" in rest[0] or rest[1:]):
        name, equals, value = rest.pop(0).removeprefix("--").partition("=")
        pairs.append((name.replace("-", "_"), value if equals else rest.pop(0)))
    return pairs, rest


def _is_set(ctx: click.Context, name: str, value: str) -> bool:
    """Whether the value is one at all. An empty one is, only for an option that takes any text."""
    return bool(value) or all(param.type is click.STRING for param in ctx.command.params if param.name == name)


def _set_defaults(ctx: click.Context, config: Path | None, prelude: str = "") -> None:
    """Make what `read_config` finds the defaults of the command's options."""
    declared_as = (each for each in ctx.command.params if isinstance(each, click.Option) and each.expose_value)
    current = {str(each.name): in_shell(each.default) for each in declared_as} | dict(ctx.default_map or {})
    found = {**(ctx.default_map or {}), **read_config(config, current, prelude)}
    ctx.default_map = {name: value for name, value in found.items() if _is_set(ctx, name, value)}


def _read_configs(ctx: click.Context, _param: click.Parameter, paths: tuple[Path, ...]) -> None:
    known = [*(str(param.name) for param in ctx.command.params), *_FOREIGN_SETTINGS]
    for path in paths:
        _set_defaults(ctx, path)
        if not isinstance(ctx.command, ScriptCommand):  # one file often serves several scripts
            for name in unused_names(path, known):
                log.warning("%s: '%s' is not an option of this command, and is ignored", path, dashed(name))


def warn_unused(reason: str, *names: str) -> None:
    """Warn that the running command ignores these options for `reason`, of each that is not at its default."""
    ctx = click.get_current_context()
    for param in ctx.command.params:
        if param.name in names and ctx.params[param.name] not in (param.default, None):
            log.warning("--%s is ignored: %s", dashed(param.name), reason)


def _click_type(kind: Kind) -> Any:
    if isinstance(kind, Between):
        return click.IntRange(int(kind.least), int(kind.most)) if isinstance(kind.most, int) else Number(*kind)
    return click.Choice(kind) if isinstance(kind, tuple) else PATH if kind is Path else kind


def option(name: str, default: Any, kind: Kind, text: str) -> Decorator:
    """A decorator that adds the option --`name`, with dashes for underscores. Shared options are in options.py."""
    flag, shown = f"--{dashed(name)}", default not in (None, "")
    return click.option(flag, type=_click_type(kind), default=default, help=text, show_default=shown)


def options(group: type, *only: str, without: str = "") -> Decorator:
    """A decorator that adds the options of a class of options.py: all but `without`, or `only` those named."""
    chosen = [each for each in declared(group) if each.name != without and (not only or each.name in only)]
    return together(*(option(*each) for each in chosen))


def together(*decorators: Decorator) -> Decorator:
    """One decorator that acts like these, written above a function in this order."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def kaldi_command(*decorators: Decorator, kind: type[KaldiCommand] = KaldiCommand) -> Decorator:
    """A decorator that makes a function a command, with these options and arguments and with --config."""
    text = "Read options from a file, whose lines are --name=value or name=value. The command line overrides it."
    config = click.option(
        "--config", type=PATH, multiple=True, is_eager=True, expose_value=False, callback=_read_configs, help=text
    )
    return together(click.command(cls=kind), *decorators, config)


def step(group: type, *decorators: Decorator) -> Decorator:
    """A decorator that makes a script's command of a function, which gets its arguments and then `options`."""
    names = {each.name for each in declared(group)}

    def decorate(function: Callable[..., Any]) -> Any:
        @functools.wraps(function)
        def command(**values: Any) -> Any:
            warn_unused("it has no meaning here", *(each.name for each in declared(group) if each.help == IGNORED))
            given = {name: value for name, value in values.items() if name not in names}
            return function(**given, options=pick(group, values))

        return kaldi_command(options(group), *decorators, kind=ScriptCommand)(command)

    return decorate


def passed_on(names: str) -> Decorator:
    """A decorator that adds options for the recipe's own script. Their values are None unless they are given."""
    return together(*(option(name, None, str, PASSED_ON) for name in names.split()))


def parse(group: type[T], words: Sequence[str], only: Sequence[str] = (), kind: type[KaldiCommand] = KaldiCommand) -> T:
    """The options of `group` that the `words` give, or `only` some of them. A fault raises KaldiEvError."""
    command = kaldi_command(options(group, *only), kind=kind)(lambda: None)
    try:
        return pick(group, command.make_context("options", list(words)).params)
    except click.UsageError as error:
        raise KaldiEvError(error.format_message()) from None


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

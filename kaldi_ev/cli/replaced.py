"""`kaldi-ev replaced`: what the wrappers of --replace run."""

import logging
import os
import tempfile
from pathlib import Path
from typing import Any

import click

from kaldi_ev.cli.main import log_as
from kaldi_ev.cli.step import run_step
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.config import as_shell
from kaldi_ev.files.source import to_bytes
from kaldi_ev.jobs.decoding_jobs import DecodingOptions
from kaldi_ev.jobs.runner import started
from kaldi_ev.jobs.space_jobs import space_options
from kaldi_ev.jobs.workspace import workspace
from kaldi_ev.kaldi import mfa
from kaldi_ev.methods.chain import Chain
from kaldi_ev.options import AdaptOptions, EstimatingOptions, changed, dashed, declared, part
from kaldi_ev.replace.decoding_script import DecodingScript, NotForUsError
from kaldi_ev.replace.estimating import EstimatingScript
from kaldi_ev.replace.kaldi_scripts import REPLACED, Role
from kaldi_ev.replace.private_copy import PrivateCopy
from kaldi_ev.usage.parsing import ScriptCommand, parse, split_options

log = logging.getLogger(__name__)


@click.command()
@click.option("--find-speakers", is_flag=True, help="Make that the default of the script's option.")
@click.argument("name")
@click.argument("path", type=Path)
@click.argument("words", nargs=-1)
@click.pass_context
def command(context: click.Context, name: str, path: Path, words: tuple[str, ...], find_speakers: bool) -> int:
    """Run the recipe's own script PATH on the command line WORDS, with eigenvoices. NAME is what the user called."""
    log_as(name)
    context.info_name = name
    (role, nearest), (pairs, arguments) = REPLACED[path.name], split_options(words)
    defaults = ["--max-skipped=1", *(["--find-speakers=true"] if find_speakers else [])]  # Kaldi's have no such limit
    if words[:1] in (("-h",), ("--help",)):
        return run_step(nearest, name, ["--help"])
    if role.estimates and len(arguments) >= 4 and _is_aligners_model(Path(arguments[-2])):
        return run_step(nearest, name, [*defaults, *words])
    try:
        script = PrivateCopy.of(path, role)
    except KaldiEvError as error:
        log.warning("%s. It runs as it is, without eigenvoices", error)
        return _run_as_it_is(path, list(words))

    group: type[DecodingOptions | EstimatingOptions] = DecodingOptions if role is Role.DECODE else EstimatingOptions
    our_names = [each.name for each in declared(group) if each.name not in script.options]
    ours = [*defaults, *(f"--{dashed(option)}={value}" for option, value in pairs if option in our_names)]
    configs = [f"--config={value}" for option, value in pairs if option == "config"]
    options = parse(group, ours, our_names)
    try:
        options = parse(group, ours + configs, our_names, ScriptCommand)
    except KaldiEvError as error:  # the script itself may well go on
        log.warning("%s; so no option of ours is taken from it", error)
    Chain.parse(options.method)
    if isinstance(options, EstimatingOptions):
        space_options(options)
        for unused in () if role.estimates else changed(part(AdaptOptions, options)):
            log.warning("--%s is ignored: this script estimates no transforms", dashed(unused))
    scratch = Path(context.with_resource(tempfile.TemporaryDirectory()))
    theirs = [word for pair in pairs if pair[0] not in our_names for word in _for_script(*pair, scratch)] + arguments
    if len(arguments) < 3:  # the script shows its usage
        return _run_as_it_is(path, theirs)

    target = Path(arguments[-1])
    with workspace(target, role.overwrites) as work:
        if role is not Role.DECODE:
            return EstimatingScript(script, target, work, changed(options)).run(theirs)
        try:
            return DecodingScript(script, target, work, changed(options)).run(theirs)
        except KaldiEvError as error:
            _give_way(error, changed(options), changed(parse(group, defaults)))
            return _run_as_it_is(path, theirs)


def _give_way(error: KaldiEvError, given: dict[str, Any], by_default: dict[str, Any]) -> None:
    """Warn that Kaldi's own script is to decode. But if the user gave options that only we have, our failure stands."""
    ours = [f"--{dashed(name)}" for name, value in given.items() if by_default.get(name) != value]
    if ours and not isinstance(error, NotForUsError):
        raise error
    log.warning("%s, so Kaldi's own script runs%s", error, f", without {' '.join(ours)}" if ours else "")


def _for_script(option: str, value: str, scratch: Path) -> tuple[str, str]:
    """An option as parse_options.sh takes it. A config that is not plain shell gets a copy that is."""
    if option == "config":
        text, saved = to_bytes(as_shell(Path(value))), Path(value).read_bytes()
        if text.split() != saved.split() or b"\r" in saved:
            value = tempfile.mkstemp(dir=scratch)[1]
            Path(value).write_bytes(text)
    return f"--{dashed(option)}", value


def _is_aligners_model(path: Path) -> bool:
    """Whether this is a model of the Montreal Forced Aligner, which Kaldi's scripts cannot read."""
    return path.is_file() or mfa.settings(mfa.model_folder(path)) is not None


def _run_as_it_is(path: Path, words: list[str]) -> int:
    shell = [] if path.read_bytes().startswith(b"#!") and os.access(path, os.X_OK) else ["bash"]
    with started([*shell, str(path), *words]) as process:
        return process.wait()

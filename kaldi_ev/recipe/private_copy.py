"""A recipe's own script, with the few additions that make it use eigenvoices.

The copy is made for each call, and is never stored. So the user's edits, the splits, the stages and the files that
are left are Kaldi's by construction. The additions are calls of the functions in steps/hooks.sh.
"""

import re
import shlex
import subprocess
from collections.abc import Collection, Sequence
from importlib.resources import files
from pathlib import Path

from kaldi_ev.files.config import is_for_shell, read_config
from kaldi_ev.files.source import to_text
from kaldi_ev.options import AdaptOptions, JobOptions, SpaceJobOptions, SpeakerOptions, dashed, declared
from kaldi_ev.recipe.kaldi_scripts import REPLACED, Role, is_kaldis_decoder, split_script
from kaldi_ev.recipe.script_options import split_options

_STEPS = Path(str(files("kaldi_ev.recipe") / "steps"))
_STATEMENT = re.compile(r"(?:.*\\\n)*.*\n")  # a line and those that continue it
_ESTIMATOR = re.compile(r"^[^#\n]*\sgmm-est-fmllr(-gpost)?\s", re.MULTILINE)
_RUNNER = re.compile(r"^[\s!]*(?:if[\s!]+)?(?=\$\{?cmd\}?\s)")


def private_copy(path: Path, arguments: Sequence[str], find_speakers: bool = False) -> str:
    """Bash source that does what the recipe's script at `path` does with `arguments`, but with eigenvoices.

    Nothing is written, and the script is not run. Our own options are taken out of `arguments`, and the rest are built
    into the text. A decoding script hands over to decode_ev.sh. Any other keeps its body, with our hooks around it and
    before each job of gmm-est-fmllr. It too hands over to its counterpart in steps_ev if it is to estimate transforms
    for a model of the Montreal Forced Aligner, and --help shows the counterpart's.

    A script that does not use parse_options.sh, or a decoding script whose body was edited, runs as it is and says so.
    `find_speakers` is the default of --find-speakers.
    """
    text, (role, counterpart) = to_text(path.read_bytes()), REPLACED[path.name]
    shebang = re.match(r"#! *(?:\S*/env +)?(?:\S*/)?(?:ba)?sh((?: +-\w+)*) *\n", text)
    if not (shebang and (parts := split_script(text))):
        changed = _say(f"{path} does not read its options as Kaldi's scripts do, so it runs without eigenvoices")
        return f'{changed}exec {"" if text.startswith("#!") else "bash "}{shlex.quote(str(path))} "$@"\n'
    head, body = parts
    if {"-h", "--help"} & set(arguments[:1]):
        return f"exec {shlex.join(['bash', str(_STEPS / counterpart), '--help'])}\n"
    their_names = set(re.findall(r"(?:^|;)\s*(?:export +)?(\w+)=", head, re.MULTILINE))
    accepted = _options_of(counterpart)
    our_names = [name for name in accepted if name not in their_names]
    theirs, ours = _sort_options(arguments, their_names, our_names)
    shared_names = " ".join(name for name in accepted if name in their_names)
    hand_over = f"kaldi_ev_hand_over {counterpart} '{shared_names}' \"$@\"\n"
    if role is Role.DECODE:
        body = _decoding_body(path, body, hand_over)
    elif role.estimates and len(theirs) >= 4 and _is_aligners_model(Path(theirs[-2])):
        body = hand_over
    else:
        our_names = [name for name in our_names if name in _usable_options(role)]
        body = _estimating_body(path, body, role)
    lines = [
        f". {shlex.quote(str(_STEPS / 'hooks.sh'))}\n",
        *(_say(f"--{dashed(name)} has no meaning here, and is ignored") for name in ours if name not in our_names),
        f"kaldi_ev_script={path.name} kaldi_ev_names=({' '.join(our_names)})\n",
        f"kaldi_ev_defaults=({'--find-speakers=true' if find_speakers else ''})\n",
        f"kaldi_ev_options=({shlex.join(f'--{dashed(n)}={v}' for n, v in ours.items() if n in our_names)})\n",
        f"kaldi_ev_note_environment; set{shebang[1]} -- {shlex.join(theirs)}\n",
    ]
    return "".join([*lines, head, "kaldi_ev_gather_options\n", body])


def _say(message: str) -> str:
    """A line of bash that prints `message` on stderr, in the script's name."""
    return f'echo "$0:" {shlex.quote(message)} >&2\n'


def _options_of(script: str) -> list[str]:
    """The options of one of our scripts, as the names of their variables."""
    shown = subprocess.run(["bash", _STEPS / script, "--help"], capture_output=True, stdin=subprocess.DEVNULL).stdout
    names = re.findall(r"^  --([a-z-]+) ", to_text(shown), re.MULTILINE)
    return [name.replace("-", "_") for name in names if name != "config"]


def _usable_options(role: Role) -> set[str]:
    """The options of ours that have something to act on in a script that does not decode."""
    groups = (SpaceJobOptions, SpeakerOptions, *((JobOptions, AdaptOptions) if role.estimates else ()))
    return {"num_threads", *(option.name for group in groups for option in declared(group))}


def _sort_options(
    arguments: Sequence[str], their_names: Collection[str], our_names: Collection[str]
) -> tuple[list[str], dict[str, str]]:
    """The arguments for the recipe's script, and the values of our own options.

    Our scripts also take `--name=value`, and a --config that a shell cannot source. Those are put into Kaldi's form.
    """
    (given, rest), pairs, from_configs = split_options(arguments), [], []
    for name, value in given:
        if name == "config" and Path(value).is_file() and not is_for_shell(Path(value)):
            settings = ((key.replace("-", "_"), text) for key, text in read_config(Path(value), {}).settings.items())
            from_configs += [pair for pair in settings if pair[0] in their_names or pair[0] in our_names]
        else:
            pairs.append((name, value))
    pairs = from_configs + pairs
    theirs = [word for name, value in pairs if name not in our_names for word in (f"--{dashed(name)}", value)]
    return theirs + rest, {name: value for name, value in pairs if name in our_names}


def _is_aligners_model(path: Path) -> bool:
    """Whether this is a model of the Montreal Forced Aligner, which Kaldi's scripts cannot read."""
    if not any((path / name).exists() for name in ("meta.json", "meta.yaml", "acoustic")):
        return path.is_file()
    from kaldi_ev.kaldi import mfa  # it loads NumPy, which most calls need not wait for

    return mfa.settings(mfa.model_folder(path)) is not None


def _decoding_body(path: Path, body: str, hand_over: str) -> str:
    """The body after a hand-over to decode_ev.sh, which can stand in only for a body that we know."""
    if is_kaldis_decoder(body):
        return f"[ $# -ne 3 ] || {hand_over}{body}"
    reason = f"{path} was changed below its options, so it runs as it is. For eigenvoices, call steps_ev/decode_ev.sh"
    ignored = '[ -z "${kaldi_ev_options[*]-}" ] || echo "$0: these are ignored: ${kaldi_ev_options[*]}" >&2\n'
    return _say(reason) + ignored + body


def _estimating_body(path: Path, body: str, role: Role) -> str:
    """The body between our beginning and finishing, and with each job that estimates transforms handed to us."""

    def handed_over(statement: re.Match[str]) -> str:
        estimates = role.estimates and _ESTIMATOR.search(statement[0])
        return _RUNNER.sub(r"\g<0>kaldi_ev_estimate ", statement[0]) if estimates else statement[0]

    hooked = _STATEMENT.sub(handed_over, body)
    if role.estimates and hooked == body:
        hooked = _say(f"{path} runs no gmm-est-fmllr through $cmd, so its transforms are not eigenvoices'") + body
    elif role.estimates:
        hooked = f'eval "$(kaldi_ev_stand_ins "$@")"\n{hooked}'
    if role is Role.ALIGN:
        hooked = f'kaldi_ev_allow_no_graphs "${{3-}}"\n{hooked}'
    return f'[ $# -eq 0 ] || kaldi_ev_begin "${{!#}}"\n{hooked}\nexit\n'

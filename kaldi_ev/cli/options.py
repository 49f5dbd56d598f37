"""Options that several commands share, in Kaldi's manner: `--name=value`, `--flag=true|false`, `--config=file`."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from kaldi_ev.options import FITS, REFERENCES, SPACES, UPDATE_TYPES, AdaptOptions, SearchOptions, TrainOptions

T = TypeVar("T")
Decorator = Callable[[Any], Any]
log = logging.getLogger(__name__)
PATH = click.Path(path_type=Path)
COUNT = click.IntRange(1, 1_000_000)
# decode.config files are shared with Kaldi's scripts, so the settings that only those know are passed over.
_FOREIGN_SETTINGS = {"lattice-beam", "nj", "cmd", "stage", "scoring-opts", "skip-scoring", "retry-beam"}


class Number(click.FloatRange):
    """Within bounds, and not NaN, which passes every comparison."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not a finite number", param, ctx)


NOT_NEGATIVE, POSITIVE, SHARE = Number(0, 1e12), Number(1e-6, 1e6), Number(0, 1)


class KaldiCommand(click.Command):
    """Reads `--config`, and lets a bare `--flag` mean true without swallowing the next argument."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        flags = {name for param in self.params if param.type is click.BOOL for name in param.opts}
        following = [*args[1:], ""]
        args = [
            f"{arg}=true" if arg in flags and after not in ("true", "false") else arg
            for arg, after in zip(args, following, strict=False)
        ]
        return super().parse_args(ctx, args)


def _read_config(ctx: click.Context, _param: click.Parameter, paths: tuple[Path, ...]) -> None:
    if not paths:
        return
    from kaldi_ev.io.config import read_config

    params = {opt[2:]: param for param in ctx.command.params for opt in param.opts if opt.startswith("--")}
    current = {name: _in_shell(param.default) for name, param in params.items() if name != "config"}
    ctx.default_map = {}
    for path in paths:
        config = read_config(path, current)
        os.environ.update(config.exports)
        for name in sorted(config.settings.keys() - current.keys() - config.helpers - _FOREIGN_SETTINGS):
            log.warning("%s: '%s' is not an option of this command, and is ignored", path, name)
        known = {name: value for name, value in config.settings.items() if name in current}
        current |= known
        ctx.default_map |= {params[name].name or name: value for name, value in known.items()}


def _in_shell(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value) if isinstance(value, str | int | float) else ""


def warn_unused(name: str, reason: str) -> None:
    """An option that the user gave and that changes nothing must not pass in silence."""
    ctx = click.get_current_context()
    default = next(param.default for param in ctx.command.params if param.name == name)
    if ctx.params[name] not in (default, None):
        log.warning("--%s is ignored: %s", name.replace("_", "-"), reason)


def warn_unused_in_training(options: TrainOptions) -> None:
    for name, used, reason in (
        ("phone_sets", "phone" in options.segments, "--segments=phone"),
        ("feature_blocks", "feature" in options.segments, "--segments=feature"),
        ("kernel_beta", options.space == "kernel", "--space=kernel"),
        ("kernel_references", options.space == "kernel", "--space=kernel"),
    ):
        if not used:
            warn_unused(name, f"it needs {reason}")


def blas_threads(threads: int) -> contextlib.AbstractContextManager[Any]:
    """For work that is a few large matrix products, and not many speakers."""
    import numpy  # noqa: F401  (threadpoolctl finds only a BLAS that is loaded)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(threads)


def option(name: str, kind: Any, default: Any, text: str) -> Decorator:
    return click.option(f"--{name}", type=kind, default=default, help=text, show_default=default not in (None, ""))


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def kaldi_command(*decorators: Decorator) -> Decorator:
    text = "A file of options, as --name=value or as shell (name=value). The command line overrides it."
    config = click.option(
        "--config", type=PATH, multiple=True, is_eager=True, expose_value=False, callback=_read_config, help=text
    )
    return together(click.command(cls=KaldiCommand), *decorators, config)


def arguments(*names: str, kind: Any = PATH) -> Decorator:
    return together(*(click.argument(name, type=kind) for name in names))


def pick(cls: type[T], values: dict[str, Any]) -> T:
    """The dataclass `cls` from those of a command's values that are its fields."""
    names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
    return cls(**{name: values[name] for name in names if values.get(name) is not None})


threads = option("num-threads", click.IntRange(1, 256), 1, "Threads for this job.")
max_skipped = option("max-skipped", SHARE, 0.2, "Fail if a larger share of the utterances is skipped.")
method = option(
    "method",
    str,
    AdaptOptions.method,
    "auto, or any of si, map, smap, mllr, smllr, fmllr, ev, robust-ev, sev, rsw, joined by +.",
)
one_pass = option("one-pass", bool, False, "Take posteriors from the Gaussians alone, with no first pass.")
per_utt = option("per-utt", bool, False, "Adapt to each utterance alone.")
silence_weight = option("silence-weight", SHARE, AdaptOptions.silence_weight, "What a frame of silence counts for.")
regression_classes = option(
    "regression-classes",
    click.IntRange(1, 256),
    TrainOptions.regression_classes,
    "Classes of the references' MLLR.",
)
estimation = together(
    option("tau", NOT_NEGATIVE, AdaptOptions.tau, "MAP's prior weight, in frames."),
    option("structural-tau", NOT_NEGATIVE, AdaptOptions.structural_tau, "Likewise for each level of smap."),
    option("prior", bool, AdaptOptions.prior, "false gives the papers' plain maximum likelihood."),
    option(
        "discount",
        POSITIVE,
        None,
        "What a frame counts for against the eigenvalue prior.  [default: from final.ev]",
    ),
    option(
        "num-iters",
        click.IntRange(1, 100),
        None,
        "EM iterations.  [default: auto 3, eigenvoices 2, others 1]",
    ),
    option("mllr-threshold", NOT_NEGATIVE, AdaptOptions.mllr_threshold, "Frames that a regression needs."),
    option("sev-threshold", NOT_NEGATIVE, AdaptOptions.sev_threshold, "Frames that a node of sev needs."),
    option("sev-trigger", NOT_NEGATIVE, AdaptOptions.sev_trigger, "Frames in all before sev leaves the root."),
    option(
        "fmllr-update-type",
        click.Choice(UPDATE_TYPES),
        AdaptOptions.fmllr_update_type,
        "Form of the transform.",
    ),
    option("fmllr-min-count", NOT_NEGATIVE, AdaptOptions.fmllr_min_count, "Frames that plain fmllr needs."),
)
search = together(
    option("acwt", POSITIVE, SearchOptions.acwt, "Acoustic weight: one over the language model's."),
    option("beam", POSITIVE, SearchOptions.beam, "Search beam."),
    option("max-active", click.IntRange(2, 2**31 - 1), SearchOptions.max_active, "Most active states."),
    option("first-beam", POSITIVE, SearchOptions.first_beam, "Beam of the first pass."),
    option("first-max-active", click.IntRange(2, 2**31 - 1), SearchOptions.first_max_active, "Likewise."),
)
tables = together(
    option("spk2utt", str, None, "Rspecifier of speakers' utterances. Without it, each utterance is a speaker."),
    option("input", click.Choice(["post", "ali", "gpost"]), "post", "What the table of posteriors holds."),
    option("silence-phones", str, None, "Colon-separated phones that --silence-weight applies to."),
    option("silence-weight", SHARE, None, "What a frame of those phones counts for."),
)
training = together(
    option("space", click.Choice(SPACES), TrainOptions.space, "The kind of eigenspace."),
    option("reference", click.Choice(REFERENCES), None, "How reference speakers are made.  [default: mllr+map]"),
    option("reference-models", str, None, "Rspecifier of your own reference models, in place of --reference."),
    option("fit", click.Choice(FITS), TrainOptions.fit, "PCA of covariances or correlations, or EM."),
    option("segments", str, "", "Any of mixture:N, phone:N and feature, joined by commas."),
    option("phone-sets", PATH, None, "Phone sets, one a line, for phone:N.  [default: the lang directory's]"),
    option("feature-blocks", str, "", "Blocks of dimensions for feature, such as 0,13,26:1-12:14-25,27-38."),
    option("num-eigenvoices", COUNT, None, "K.  [default: 50, or as many as the speakers allow]"),
    option("tau", NOT_NEGATIVE, TrainOptions.tau, "MAP's prior weight for the references, in frames."),
    option(
        "units",
        click.Choice(["deviations", "means"]),
        None,
        "Of PCA.  [default: means for --reference=mllr alone]",
    ),
    regression_classes,
    option(
        "tree-depth",
        click.IntRange(0, 12),
        TrainOptions.tree_depth,
        "Levels of the Gaussian tree below its root.",
    ),
    option("kernel-beta", Number(1e-5, 10), None, "Beta of exp(-beta |x - y|^2).  [default: from the data]"),
    option(
        "kernel-references",
        click.IntRange(2, 10_000),
        TrainOptions.kernel_references,
        "Most references kept.",
    ),
)

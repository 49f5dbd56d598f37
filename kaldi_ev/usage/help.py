"""The layout of a command's --help: what it is for, an example, and its options by kind."""

import sys
from collections.abc import Container, Iterable
from typing import Any

import click

from kaldi_ev import options

# Each runs in the folder that `kaldi-ev demo <folder>` leaves, after the examples that _NEEDED names for it.
EXAMPLES = {
    "demo": "demo .",
    "train": "train data/train data/lang exp/mono_ali exp/mono_ev",
    "decode": "decode exp/mono_ev exp/mono/graph data/test exp/mono_ev/decode",
    "enrol": "enrol exp/mono_ev data/lang data/test profiles",
    "export": "export exp/mono_ev profiles/test00.profile exp/mono_test00",
    "textgrids": "textgrids data/train data/lang exp/mono_ali textgrids",
    "find-speakers": "find-speakers exp/mono_ev data/test data/test_found",
    "compare": "compare --methods=si,auto --amounts=1 exp/mono_ev exp/mono/graph data/test exp/mono_ev/compare",
    "plot": "plot exp/mono_ev",
    "info": "info exp/mono_ev",
    "convert": "convert --num-eigenvoices=8 exp/mono_ev small.ev",
    "install-steps": "install-steps .",
    "feats": "feats exp/mono_ev data/train ark:feats.ark",
    "adapt": "adapt --space=exp/mono_ev --one-pass=true --output=trans exp/mono_ev/final.mdl ark:feats.ark ark:trans",
    "acc-stats": "acc-stats --input=ali exp/mono_ali/final.mdl ark:feats.ark ark:exp/mono_ali/ali.1.gz ark:utt.stats",
    "acc-train": "acc-train data/train data/lang exp/mono_ali ark:stats.1",
    "sum-stats": "sum-stats ark:stats.all ark:stats.1 ark:utt.stats",
    "est-space": "est-space data/lang exp/mono_ali exp/mono_ev ark:stats.1",
    "check": "check --graph=exp/mono/graph exp/mono_ev",
    "copy-data": "copy-data data/test data/test_clean",
}
_NEEDED = {
    "export": ("enrol",),
    "adapt": ("feats",),
    "acc-stats": ("feats",),
    "sum-stats": ("feats", "acc-stats", "acc-train"),
    "est-space": ("acc-train",),
}
_COMMON, _OTHER = "Common options", "Other options"
# Each title has a marker option, and then its groups of options. Some names are in two groups, so a command has a
# section only if it has the marker.
_SECTIONS: dict[str, tuple[Any, ...]] = {
    "How the space is built": ("reference", options.SpaceOptions),
    "Tables": ("input", options.TableOptions),
    "Search": ("beam", options.SearchOptions, options.LatticeOptions),
    "Details of the methods": ("prior", options.AdaptOptions),
}
_SECTION_OF_HELP = {
    options.PASSED_ON: "Passed to Kaldi's script",
    options.IGNORED: "Accepted so that calls of Kaldi's script still work",
}
_ALWAYS_COMMON = ("method", "space", "num_eigenvoices", "precision", "spk2utt", "per_utt", "one_pass", "num_threads")
_ALWAYS_OTHER = ("config", "max_skipped", "alignment_model", "final_model", "first_pass", "state_dir")


class _Formatter(click.HelpFormatter):
    """Wraps lines at spaces only. Click would also break at a hyphen, and so cut an option's name in two."""

    _GLUE = "\N{NON-BREAKING HYPHEN}"

    def write_text(self, text: str) -> None:
        super().write_text(text.replace("-", self._GLUE))

    def write_dl(self, rows: Iterable[tuple[str, str]], col_max: int = 30, col_spacing: int = 2) -> None:
        super().write_dl([(name, text.replace("-", self._GLUE)) for name, text in rows], col_max, col_spacing)

    def getvalue(self) -> str:
        return super().getvalue().replace(self._GLUE, "-")


def _section(option: click.Option, given: Container[str]) -> str:
    """The title under which an option is listed, for a command whose options are named `given`."""
    if option.help in _SECTION_OF_HELP:
        return _SECTION_OF_HELP[option.help]
    if option.is_flag or option.name in _ALWAYS_OTHER:
        return _OTHER
    for title, (marker, *groups) in _SECTIONS.items():
        in_group = any(option.name == each.name for group in groups for each in options.declared(group))
        if in_group and marker in given and option.name not in _ALWAYS_COMMON:
            return title
    return _COMMON


def _help_row(option: click.Option) -> tuple[str, str]:
    """An option's two columns: `--name=VALUE`, and its help with its default."""
    kind, default = option.type, options.in_shell(option.default) if option.show_default else ""
    if option.is_flag:
        return ", ".join(option.opts), option.help or ""
    value = "|".join(kind.choices) if isinstance(kind, click.Choice) else kind.name.split()[0].upper()
    value = {"BOOLEAN": "true|false", "INTEGER": "N", "FLOAT": "X"}.get(value, value)
    return f"{option.opts[0]}={value}", (option.help or "") + (f"  [default: {default}]" if default else "")


def _method_rows() -> list[tuple[str, str]]:
    """Each method's name, with the first line of its module's docstring."""
    from kaldi_ev.methods.chain import known_methods

    texts = {name: sys.modules[each.estimate.__module__].__doc__ or "" for name, each in known_methods().items()}
    return [(name, text.split("\n")[0].removeprefix(f"`{name}`: ")) for name, text in texts.items()]


def help_text(command: click.Command, ctx: click.Context) -> str:
    """A command's --help: its usage, purpose, an example, the options by section, and the methods if it takes any."""
    formatter = _Formatter(max_width=ctx.max_content_width)
    command.format_usage(ctx, formatter)
    command.format_help_text(ctx, formatter)
    if ctx.info_name in EXAMPLES:  # a script has its example in its description
        with formatter.section("Example, for the files that `kaldi-ev demo .` writes"):
            for name in (*_NEEDED.get(ctx.info_name, ()), ctx.info_name):
                formatter.write(f"  kaldi-ev {EXAMPLES[name]}\n")
    given = {each.name or "": each for each in command.get_params(ctx) if isinstance(each, click.Option)}
    for title in (_COMMON, *_SECTIONS, _OTHER, *_SECTION_OF_HELP.values()):
        if records := [_help_row(each) for each in given.values() if _section(each, given) == title]:
            with formatter.section(title):
                formatter.write_dl(records)
    if given.keys() & {"method", "methods"}:
        with formatter.section("Methods (join several with +, and each starts from the one before)"):
            formatter.write_dl(_method_rows())
    return formatter.getvalue()

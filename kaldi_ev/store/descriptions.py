"""What `kaldi-ev info` says of a file that we wrote. A profile or archive is known by its start, others by name."""

import re
from collections.abc import Callable, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from kaldi_ev.files.ownership import LEDGER, is_ours
from kaldi_ev.files.paths import head_of
from kaldi_ev.files.source import ByteSource
from kaldi_ev.kaldi.model_file import read_mixtures
from kaldi_ev.stats.moments import Stats
from kaldi_ev.store.profile_file import PROFILE_MARK, load_profile
from kaldi_ev.store.stats_file import STATS_MARK, read_stats
from kaldi_ev.tables.matrices import read_matrix, read_vector
from kaldi_ev.tables.specifiers import ReadSpec
from kaldi_ev.tables.table_reader import Table

Fact = tuple[str, object]  # a name and a value: one line of kaldi-ev info


def _span(values: Sequence[int]) -> str:
    least, most = min(values), max(values)
    return str(least) if least == most else f"{least} to {most}"


def _measure_stats(stats: Stats) -> tuple[int, ...]:
    return stats.first.shape[1], round(stats.total), len(stats.gaussians)


def _read_si_stats(source: ByteSource) -> Stats:
    return read_stats(source).stats.si


# How an entry starts after its key; its kind; its reader; and its measures, by name.
_KINDS: list[tuple[bytes, str, Callable[[ByteSource], Any], Callable[[Any], tuple[int, ...]], str]] = [
    (rb"\0B" + STATS_MARK, "statistics", _read_si_stats, _measure_stats, "dimension frames gaussians-seen"),
    (rb"(\0B)?<DIMENSION>", "Gaussians", read_mixtures, lambda each: each.inv_vars.shape, "gaussians dimension"),
    (rb"\0B([FD]M |CM)| *\[ *\n", "matrices", read_matrix, lambda each: each.shape, "rows columns"),
    (rb"\0B[FD]V | *\[", "vectors", read_vector, lambda each: each.shape, "length"),
]
_NAMED = {
    "hyp.*txt": "hypotheses: an utterance and its words on each line",
    "wer": "a decode's word errors",
    "table.txt": "each method's word errors",
    "curve.txt": "each method's word errors against the amount of speech",
    "*.png": "a picture",
    "ali.*.gz": "one job's alignments",
    "lat.*.gz": "one job's lattices",
    "fsts.*.gz": "one job's training graphs",
    "num_jobs": "the number of jobs that made this folder",
    "*.mat": "a transform of the model's features",
    "*_opts": "options of the model's features",
    "*.occs": "the training frames of each pdf",
    "tree": "the model's decision tree",
    "phones.txt": "the phones' numbers",
    "*.conf": "options of one of Kaldi's programs",
    "spk2*": "a list by speaker",
}


def describe_output(path: Path) -> list[Fact]:
    """The facts about an archive, an index or a file that we wrote, and none for any other file."""
    head = head_of(path, 5000)
    if path.name == LEDGER:
        return [("kind", "the ledger of our files in this folder"), ("entries", len(path.read_bytes().splitlines()))]
    if head.startswith((b"\0B" + PROFILE_MARK, b"\0B" + STATS_MARK)):
        profile = load_profile(path)
        return [
            ("kind", "a speaker's profile"),
            *zip(_KINDS[0][4].split(), _measure_stats(profile.stats), strict=True),
            ("utterances-named", len(profile.heard)),
            ("supervised", str(profile.stats.posterior_mix.supervised).lower()),
            ("has-cepstral-mean", str(profile.cmvn is not None).lower()),
        ]
    for start, kind, reader, measure, names in _KINDS:
        if re.match(rb"[^\s\0]+ (%b)" % start, head):
            with Table([ReadSpec(path)], reader) as table:
                sizes = [measure(entry) for _, entry in table]
            spans = zip(names.split(), map(_span, zip(*sizes, strict=True)), strict=True)
            return [("kind", f"an archive of {kind}"), ("entries", len(sizes)), *spans]
    if re.match(rb"[^\s\0]+ [^\n\0]+:\d+\n", head):
        return [("kind", "an index of archives"), ("entries", len(path.read_bytes().splitlines()))]
    if path.name.endswith("mdl") or not is_ours(path):
        return []
    kinds = (kind for pattern, kind in _NAMED.items() if fnmatch(path.name, pattern))
    return [("kind", next(kinds, "a file of Kaldi's form that we wrote")), ("bytes", path.stat().st_size)]

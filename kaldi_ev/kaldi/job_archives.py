"""Finding which jobs' archives of an alignment directory hold some utterances, without reading them all."""

import bisect
from collections.abc import Collection, Sequence

from kaldi_ev.files.source import to_bytes
from kaldi_ev.tables.matrices import read_integers
from kaldi_ev.tables.specifiers import ReadSpec
from kaldi_ev.tables.table_reader import Table

_USUAL_UNALIGNED_SHARE = 0.2  # if more utterances are not where they should be, every archive is searched


def jobs_holding(archives: Sequence[ReadSpec], utterances: Collection[str], likeliest: int) -> list[int]:
    """The sorted indices of the `archives` that align any of the `utterances`, or else only the `likeliest`.

    Kaldi's splitter gives each job a stretch of the sorted utterances, so the archives' first keys say where to look.
    """
    missing, keys_of, holders = set(utterances), dict[int, list[str]](), []

    def search(place: int) -> None:
        if missing and place not in keys_of:
            with Table(archives[place], read_integers) as table:
                keys_of[place] = table.untaken()
            if not missing.isdisjoint(keys_of[place]):
                holders.append(place)
                missing.difference_update(keys_of[place])

    search(likeliest % len(archives))
    if missing and (starts := _first_keys(archives)):

        def expected_place(key: str) -> int:
            return starts[max(bisect.bisect(starts, (to_bytes(key), len(archives))) - 1, 0)][1]

        for place in sorted(set(map(expected_place, missing))):
            search(place)
        in_stretches = all(expected_place(key) == place for place, keys in keys_of.items() for key in keys)
        if not in_stretches or len(missing) > _USUAL_UNALIGNED_SHARE * len(utterances):
            for place in range(len(archives)):
                search(place)
    return sorted(holders) or [likeliest % len(archives)]


def _first_keys(archives: Sequence[ReadSpec]) -> list[tuple[bytes, int]]:
    """The first key and the place of each archive that is not empty, sorted."""
    starts = []
    for place, archive in enumerate(archives):
        with Table(archive, read_integers, drain=False) as table:
            if entry := next(iter(table), None):
                starts.append((to_bytes(entry[0]), place))
    return sorted(starts)

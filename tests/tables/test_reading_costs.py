"""Readers do work in proportion to what they are asked for. Bytes are counted, and nothing is timed."""

import gzip
import tempfile
import tracemalloc
from pathlib import Path

import kaldiio
import numpy as np
import pytest

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.source import ByteSource
from kaldi_ev.kaldi import job_archives
from kaldi_ev.tables.matrices import encode_integers, read_integers, read_matrix
from kaldi_ev.tables.specifiers import ReadSpec
from kaldi_ev.tables.table_reader import Table, read_all

FORMS = {"FM": {}, "DM": {}, "CM": 2, "CM2": 3, "CM3": 5}


@pytest.fixture
def bytes_read(monkeypatch):
    """Grows by the size of each piece that any Source takes from its stream."""
    sizes, start = [], ByteSource.__init__

    class Counting:
        def __init__(self, stream):
            self.seek, self._read = stream.seek, stream.read

        def read(self, size):
            sizes.append(len(piece := self._read(size)))
            return piece

    monkeypatch.setattr(ByteSource, "__init__", lambda self, stream, *rest: start(self, Counting(stream), *rest))
    return sizes


@pytest.fixture
def spilled(monkeypatch, tmp_path):
    """Gives the size of the file in which entries wait."""
    path = tmp_path / "spill"
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: path.open("w+b"))
    return lambda: path.stat().st_size if path.exists() else 0


def recording(folder, form, rows):
    matrix = np.random.default_rng(0).normal(size=(rows, 3)).astype("f8" if form == "DM" else "f4")
    kaldiio.save_ark(str(folder / "long.ark"), {"long": matrix}, compression_method=FORMS[form] or None)
    assert (folder / "long.ark").read_bytes()[7:].startswith(form.encode() + b" ")
    return read_all(f"ark:{folder}/long.ark", read_matrix)["long"]


@pytest.mark.parametrize("form", FORMS)
def test_a_range_reads_its_rows_and_not_the_recording(tmp_path, bytes_read, form):
    whole, place = recording(tmp_path, form, 2_000_000), f"{tmp_path}/long.ark:5"
    (tmp_path / "scp").write_text(f"a {place}[0:9]\nb {place}[700000:700299,1:2]\nc {place}[1999990:2000001]\n")
    bytes_read.clear()
    found = read_all(f"scp:{tmp_path}/scp", read_matrix)
    assert sum(bytes_read) < 0.2 * (tmp_path / "long.ark").stat().st_size
    for key, expected in {"a": whole[:10], "b": whole[700000:700300, 1:], "c": whole[-10:]}.items():
        np.testing.assert_array_equal(found[key], expected)


def test_a_range_of_a_truncated_recording_is_refused(tmp_path):
    recording(tmp_path, "FM", 100_000)
    (tmp_path / "long.ark").write_bytes((tmp_path / "long.ark").read_bytes()[:-9])
    (tmp_path / "scp").write_text(f"a {tmp_path}/long.ark:5[0:9]\n")
    with pytest.raises(KaldiEvError, match="truncated"):
        read_all(f"scp:{tmp_path}/scp", read_matrix)


def test_ranges_of_a_pipe_run_it_once(tmp_path):
    whole = recording(tmp_path, "FM", 50)
    pipe = f"echo >>{tmp_path}/runs; tail -c +6 {tmp_path}/long.ark |"
    (tmp_path / "scp").write_text(f"a {pipe}[0:9]\nb {pipe}[10:19]\n")
    np.testing.assert_array_equal(read_all(f"scp:{tmp_path}/scp", read_matrix)["b"], whole[10:20])
    assert (tmp_path / "runs").read_text() == "\n"


def archive(path, keys):
    entries = (f"{key} \0B".encode() + encode_integers(np.ones(20, int)) for key in keys)
    Path(path).write_bytes(gzip.compress(b"".join(entries)))
    return ReadSpec(Path(path))


def utterances(start, stop, step=1):
    return [f"u{number:04}" for number in range(start, stop, step)]


def test_a_key_that_a_sorted_table_lacks_does_not_spill_the_rest(tmp_path, spilled):
    archive(tmp_path / "ali", utterances(1, 3000))
    with Table(f"ark,s,cs:{tmp_path}/ali", read_integers) as table:
        assert [key for key in utterances(0, 3000) if table.take(key) is None] == ["u0000"]
        assert 0 < spilled() < 300 * 110


def test_a_false_promise_of_order_loses_nothing(tmp_path):
    archive(tmp_path / "ali", utterances(0, 500)[::-1])
    with Table(f"ark,s,cs:{tmp_path}/ali", read_integers) as table:
        assert all(table.take(key) is not None for key in utterances(0, 500))


def test_entries_that_nobody_wants_do_not_wait(tmp_path, spilled):
    with Table(archive(tmp_path / "ali", utterances(0, 50)), read_integers, wanted={"u0049", "none"}) as table:
        assert table.take("none") is None and table.take("u0049") is not None
        assert spilled() == 107


@pytest.mark.parametrize(
    ("jobs", "wanted", "holders", "read_whole"),
    [
        ([utterances(0, 10), utterances(10, 20), utterances(20, 30)], utterances(10, 20), [1], [1]),
        ([utterances(0, 10), utterances(10, 19), utterances(20, 30)], utterances(10, 20), [1], [1]),
        ([utterances(0, 10), utterances(11, 20), utterances(20, 30)], utterances(10, 20), [1], [1, 0]),
        ([utterances(0, 10), [], utterances(20, 30), utterances(30, 40)], utterances(21, 31), [2, 3], [1, 2, 3]),
        ([utterances(n, 30, 3) for n in range(3)], [*utterances(1, 30, 3), "u0003"], [0, 1], [1, 2, 0]),
        ([["a", "z"], ["m"], ["n"]], ["m", "z"], [0, 1], [1, 2, 0]),
    ],
    ids=["all there", "last unaligned", "first unaligned", "other split", "dealt in turn", "out of place"],
)
def test_a_job_reads_only_the_archives_that_it_needs(tmp_path, monkeypatch, jobs, wanted, holders, read_whole):
    archives, whole = [archive(tmp_path / str(n), keys) for n, keys in enumerate(jobs)], []
    untaken = Table.untaken
    monkeypatch.setattr(Table, "untaken", lambda self: whole.append(int(Path(self.name).name)) or untaken(self))
    assert job_archives.jobs_holding(archives, wanted, 1) == holders
    assert list(dict.fromkeys(whole)) == read_whole


def test_incremental_likelihoods_hold_one_voice_at_a_time(cli, an4, tmp_path):
    cli.ok("feats", "exp/tri1", "data/test", f"ark,scp:{tmp_path}/feats,{tmp_path}/scp")
    keys = [line.split()[0] for line in (tmp_path / "scp").read_text().splitlines()]

    def peak(count):
        Path(tmp_path, "spk2utt").write_text(f"one {' '.join(keys[:count])}\n")
        tracemalloc.start()
        cli.ok(
            *("adapt", "--space=exp/tri1_ev", "--method=ev", "--one-pass=true", "--incremental=true", "--output=likes"),
            *(f"--spk2utt=ark:{tmp_path}/spk2utt", "exp/tri1/final.mdl", f"scp:{tmp_path}/scp", "ark:/dev/null"),
        )
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(60) < 1.5 * peak(10)

"""The one rule for our files, and that the ledgers of earlier releases keep their meaning."""

import pytest

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import LEDGER, OutputFolder, guarded, is_ours

DIGEST_OF_ABC = b"ba7816bf8f01cfea414140de5dae2223"


def put(folder, data, refuses=False):
    with Outputs() as outputs:
        OutputFolder(folder, outputs, refuses).put("file", data)


@pytest.mark.parametrize(
    ("line", "listed"),
    [
        (DIGEST_OF_ABC + b" file", True),
        (DIGEST_OF_ABC + b" other", False),
        (b"0" * 32 + b" file", False),
        (b"marked file", False),
    ],
)
def test_only_a_listed_file_is_replaced_without_a_backup(tmp_path, line, listed):
    (tmp_path / "file").write_bytes(b"abc")
    (tmp_path / LEDGER).write_bytes(line + b"\n")
    put(tmp_path, b"new")
    assert (tmp_path / "file").read_bytes() == b"new"
    assert [path.read_bytes() for path in tmp_path.glob(".backup/*/*")] == ([] if listed else [b"abc"])


def test_an_equal_file_stays_the_users(tmp_path):
    (tmp_path / "file").write_bytes(b"abc")
    put(tmp_path, b"abc", refuses=True)
    with pytest.raises(KaldiEvError, match="did not write it"):
        put(tmp_path, b"new", refuses=True)
    assert (tmp_path / "file").read_bytes() == b"abc"


def test_dropping_removes_only_our_file(tmp_path):
    put(tmp_path, b"ours")
    (tmp_path / "theirs").write_bytes(b"abc")
    with Outputs() as outputs:
        for name in ("file", "theirs"):
            OutputFolder(tmp_path, outputs).drop(name)
    assert {path.name for path in tmp_path.iterdir()} == {LEDGER, "theirs"}


def test_what_another_program_overwrites_is_kept_in_the_backup(tmp_path):
    for name in ("lat.1", "lat.2", "lat.3"):
        (tmp_path / name).write_text(name)
    with guarded(tmp_path, ["lat.*"]):
        (tmp_path / "lat.1").write_text("new")
        (tmp_path / "lat.2").unlink()
    assert {path.read_text() for path in tmp_path.glob(".backup/1/*")} == {"lat.1", "lat.2"}
    assert is_ours(tmp_path / "lat.1") and not is_ours(tmp_path / "lat.3")


def test_a_link_and_its_overwritten_model_stay_together_in_the_backup(tmp_path):
    (tmp_path / "35.mdl").write_text("old")
    (tmp_path / "final.mdl").symlink_to("35.mdl")
    with guarded(tmp_path, ["*.mdl"]):
        (tmp_path / "35.mdl").write_text("new")
    assert (tmp_path / ".backup/1/final.mdl").read_text() == "old"

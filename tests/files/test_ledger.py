"""The one rule for our files, and that the ledgers of earlier releases keep their meaning."""

import pytest

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import LEDGER, OutputFolder

DIGEST_OF_ABC = b"ba7816bf8f01cfea414140de5dae2223"


def put(folder, data, refuses=False):
    with Outputs() as outputs:
        OutputFolder(folder, outputs, refuses).put("file", data)


@pytest.mark.parametrize(
    ("line", "is_ours"),
    [
        (DIGEST_OF_ABC + b" file", True),
        (DIGEST_OF_ABC + b" other", False),
        (b"0" * 32 + b" file", False),
        (b"marked file", False),
    ],
)
def test_only_a_listed_file_is_replaced_without_a_backup(tmp_path, line, is_ours):
    (tmp_path / "file").write_bytes(b"abc")
    (tmp_path / LEDGER).write_bytes(line + b"\n")
    put(tmp_path, b"new")
    assert (tmp_path / "file").read_bytes() == b"new"
    assert [path.read_bytes() for path in tmp_path.glob(".backup/*/*")] == ([] if is_ours else [b"abc"])


def test_an_equal_file_stays_the_users(tmp_path):
    (tmp_path / "file").write_bytes(b"abc")
    put(tmp_path, b"abc", refuses=True)
    with pytest.raises(KaldiEvError, match="did not write it"):
        put(tmp_path, b"new", refuses=True)
    assert (tmp_path / "file").read_bytes() == b"abc"

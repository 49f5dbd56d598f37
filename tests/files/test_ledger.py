"""The ledger's lines and the extended attribute keep the meaning that earlier releases gave them."""

import os

import pytest

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.outputs import Outputs
from kaldi_ev.files.ownership import LEDGER, AttributeFolder, OutputFolder, always, never

DIGEST_OF_ABC = b"ba7816bf8f01cfea414140de5dae2223"


def put(folder, data, kind=OutputFolder, movable=never):
    with Outputs() as outputs:
        kind(folder, outputs).put("file", data, movable)


@pytest.mark.parametrize(
    ("line", "kind", "result"),
    [
        (b"%b file", OutputFolder, "replaced"),
        (b"%b other", OutputFolder, "refused"),
        (b"?%b file", OutputFolder, "moved"),
        (b"%b-bare file", OutputFolder, "refused"),
        (b"%b-bare file", AttributeFolder, "replaced"),
        (b"?%b file", AttributeFolder, "moved"),
        (b"%b file", AttributeFolder, "refused"),
    ],
)
def test_each_kind_of_line(tmp_path, line, kind, result):
    (tmp_path / "file").write_bytes(b"abc")
    (tmp_path / LEDGER).write_bytes(line % DIGEST_OF_ABC + b"\n")
    if result == "refused":
        with pytest.raises(KaldiEvError, match="did not write it"):
            put(tmp_path, b"new", kind)
    else:
        put(tmp_path, b"new", kind)
    assert (tmp_path / "file").read_bytes() == (b"abc" if result == "refused" else b"new")
    assert (tmp_path / ".backup/1/file").exists() == (result == "moved")


def test_an_equal_movable_file_is_listed_as_movable_and_not_as_ours(tmp_path):
    (tmp_path / "file").write_bytes(b"abc")
    put(tmp_path, b"abc", movable=always)
    assert (tmp_path / LEDGER).read_bytes() == b"?%b file\n" % DIGEST_OF_ABC


def test_the_extended_attribute_needs_no_ledger(tmp_path):
    (tmp_path / "file").write_bytes(b"abc")
    try:
        os.setxattr(tmp_path / "file", "user.kaldi_ev", DIGEST_OF_ABC + b"-bare")
    except (OSError, AttributeError):
        pytest.skip("no extended attributes here")
    put(tmp_path, b"new", AttributeFolder)
    put(tmp_path, b"abc", AttributeFolder)
    assert os.listdir(tmp_path) == ["file"]
    assert os.getxattr(tmp_path / "file", "user.kaldi_ev") == DIGEST_OF_ABC + b"-bare"

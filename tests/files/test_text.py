"""Lists and options read the same however they were saved."""

import codecs
import gzip

import pytest

from kaldi_ev.files.text import read_lists, read_options


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace(" ", "\t").encode(),
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: ("\n" + text.replace("\n", "  \n\n")).encode(),
        lambda text: text.rstrip().encode(),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_text_as_editors_save_it(tmp_path, save):
    (tmp_path / "text").write_bytes(save("a ÉTÉ\u00a0CHAUD B\nb\n"))
    assert read_lists(tmp_path / "text") == {"a": ["ÉTÉ\u00a0CHAUD", "B"], "b": []}


def test_options_in_both_of_kaldis_forms(tmp_path):
    (tmp_path / "conf").write_text('--beam=9 # why\nmax_active=20; opts="--a 1"\n--flag\n')
    assert read_options(tmp_path / "conf") == {
        "beam": "9",
        "max-active": "20",
        "opts": "--a 1",
        "flag": "true",
    }

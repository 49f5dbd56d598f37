from pathlib import Path

import pytest

from kaldi_ev.files.paths import _mix_up


@pytest.mark.parametrize(
    ("has", "missing", "is_mixed_up"),
    [
        ("HCLG.fst", "final.mdl", True),
        ("feats.scp", "HCLG.fst", True),
        ("final.mdl", "phones/silence.csl", True),
        ("final.mdl", "final.ev", False),
        ("final.mdl", "ali.1.gz", False),
        ("wav.scp", "feats.scp", False),
        ("feats.scp", "cmvn.scp", False),
        ("L.fst", "phones/silence.csl", False),
        ("final.mdl", "other.mdl", False),
        ("nothing", "final.mdl", False),
    ],
)
def test_the_order_of_the_arguments_is_blamed_only_for_a_folder_of_another_kind(tmp_path, has, missing, is_mixed_up):
    (tmp_path / has).touch()
    assert ("order of the arguments" in _mix_up(Path(tmp_path, missing))) == is_mixed_up

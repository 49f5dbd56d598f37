"""The backup of what a recipe's own script overwrites."""

import pytest
from helpers import names

from kaldi_ev.recipe import earlier_results


@pytest.mark.parametrize("new_model", ["35.mdl", "32.mdl"])
def test_the_backup_of_final_mdl_leads_to_the_old_model(tmp_path, new_model):
    for name, text in (("35.mdl", "old"), ("tree", "the same")):
        (tmp_path / name).write_text(text)
    (tmp_path / "final.mdl").symlink_to("35.mdl")
    backup = earlier_results.save(tmp_path)
    (tmp_path / new_model).write_text("new")
    (tmp_path / "final.mdl").unlink()
    (tmp_path / "final.mdl").symlink_to(new_model)
    earlier_results.settle(tmp_path, backup)
    assert (backup / "final.mdl").read_text() == "old" and "tree" not in names(backup)

import numpy as np
from helpers import matrices

from kaldi_ev.jobs.found_jobs import Found
from kaldi_ev.jobs.found_transforms import FoundTransforms, write_transforms
from kaldi_ev.jobs.runner import Runner
from kaldi_ev.jobs.speech import Speech
from kaldi_ev.jobs.transform_jobs import TransformJob
from kaldi_ev.util.arrays import apply_affine


def test_a_found_speakers_transform_gives_the_users_features_and_comes_back_unchanged(tmp_path):
    random = np.random.default_rng(0)
    shifts, transform = {utt: random.normal(size=3) for utt in "ab"}, random.normal(size=(3, 4))
    for part, lines in (("user/1", "a a\nb b\n"), ("found/1", "a one\nb one\n")):
        (tmp_path / part).mkdir(parents=True)
        (tmp_path / part / "utt2spk").write_text(lines)
    user, found = (Speech(tmp_path / name, 1, tmp_path) for name in ("user", "found"))
    transforms = FoundTransforms(Found(user, found, shifts))
    write_transforms(f"ark:{transforms.own}".replace("JOB", "1"), {"one": transform})

    transforms.to_user(Runner([], tmp_path), None, TransformJob(user, None, None, None, f"ark:{tmp_path}/trans.JOB"))
    feats, of_user = random.normal(size=(5, 3)), matrices(tmp_path / "trans.1")
    for utt, shift in shifts.items():
        np.testing.assert_allclose(apply_affine(of_user[utt], feats), apply_affine(transform, feats + shift), atol=1e-5)

    back = transforms.from_user(f"{tmp_path}/trans.JOB").replace("JOB", "1")
    np.testing.assert_allclose(matrices(back)["one"], transform, atol=1e-5)

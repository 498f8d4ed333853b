import numpy as np
import pytest
from builders import assert_exact_labels, manifest, read_samples


def test_a_redeveloped_set_is_exact_and_the_same_however_it_is_split(synth, tmp_path):
    synth(tmp_path / "plain", "--n", 8)
    synth(tmp_path / "whole", "--n", 8, "--redevelopment", 0.6)
    synth(tmp_path / "split", "--n", 8, "--redevelopment", 0.6, "--workers", 3, "--shard-size", 3)
    plain, whole, split = (read_samples(tmp_path / name) for name in ("plain", "whole", "split"))
    for before, one, other in zip(plain, whole, split, strict=True):
        assert_exact_labels(one)
        assert np.array_equal(one["t1.png"], before["t1.png"])
        assert np.array_equal(one["t2.png"], other["t2.png"])
    same = [np.array_equal(a["t2.png"], b["t2.png"]) for a, b in zip(plain, whole, strict=True)]
    assert 0 < sum(same) < 8


@pytest.mark.parametrize("flags", [("--source", "layouts"), ("--events", "edit")])
def test_where_it_cannot_be_it_is_refused(synth, tmp_path, flags):
    assert "--redevelopment" in synth(tmp_path / "out", "--redevelopment", 1, *flags, code=2).err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("flags", [("--source", "layouts"), ("--events", "edit")])
@pytest.mark.parametrize("recipe", [(), ("--recipe", "buildings")])
def test_where_it_cannot_be_the_recipe_does_without_it(synth, tmp_path, flags, recipe):
    said = synth(tmp_path / "out", "--model", "buildings", "--n", 1, "--steps", 1, *flags, *recipe)
    assert "redevelopment" not in said.err
    assert manifest(tmp_path / "out")["settings"]["redevelopment"] == 0


def test_a_series_is_redeveloped_at_every_step(synth, tmp_path):
    synth(tmp_path / "plain", "--frames", 3, "--guidance-ratio", 1)
    synth(tmp_path / "renewed", "--frames", 3, "--redevelopment", 1)
    differences = []
    for name in ("plain", "renewed"):
        samples = read_samples(tmp_path / name)
        for sample in samples:
            assert_exact_labels(sample)
        kept = [
            np.abs(s["t3.png"].astype(int) - s["t2.png"])[s["change3.png"] == 0] for s in samples
        ]
        differences.append(np.concatenate(kept).mean())
    assert differences[1] > differences[0]

import json

import numpy as np
import pytest
import torch
from browser import figures_by_row, needs_browser
from builders import pair_folder, save, scene

import changen as package
from changen import ChangenError
from changen.inspection.choice import Choice
from changen.inspection.judge import HeldOutHeads, Seen, Viewed, leak
from changen.shards.reading.lookup import ShuffledSamples
from changen.shards.sample import Sample

NAME, COUNT = "<img src=x onerror=alert(1)>", 24


def village(seed):
    """Its houses stand at places of its own, which no judge can guess."""
    shift = np.random.default_rng(seed).integers(96, size=2)
    return [np.roll(part, shift, (0, 1)) for part in scene(seed, 96, 96)]


def make_set(root, mask_of):
    for number in range(12):
        save(root / "tiles/images" / f"{NAME}{number}.png", village(number)[0])
        save(root / "tiles/masks" / f"{NAME}{number}.png", village(mask_of(number))[1])
    flags = {"n": COUNT, "size": 64, "shard_size": 10, "method": "inpaint", "redevelopment": 0}
    return package.synthesize(source=root / "tiles", out=root / "pairs", **flags).out


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return package.inspect(make_set(tmp_path_factory.mktemp("sound"), lambda number: number))


@pytest.fixture
def pairs(sound):
    return sound.page.parent


def test_a_sound_set_passes(sound):
    assert sound.ok
    assert sound.figures.fit > 0.7
    assert 10 < sound.figures.unchanged_difference < 40
    assert sound.figures.near_copies.count < COUNT / 4
    assert sound.figures.classes["building"].ghosts.value < 0.1
    assert sound.figures.classes["building"].kept_surviving.value > 0.8  # 0.84 to 0.94 by seed
    assert json.loads(json.dumps(sound.as_dict()))["samples"] == COUNT


def test_a_set_with_other_images_masks_passes_verify_and_fails_here(changen, tmp_path):
    folder = make_set(tmp_path, lambda number: (number + 5) % 12)
    changen("verify", folder)
    result = changen("inspect", folder, "--json", code=1)
    assert not json.loads(result.out)["ok"]
    assert "masks" in json.loads(result.out)["faults"]
    assert "belongs to its image" in result.err


@needs_browser
def test_the_page_works_in_a_browser(open_page, sound):
    with open_page(sound.page, 390) as page:
        assert "Fit to train on" in page.inner_text(".verdict")
        assert NAME in page.inner_text(".samples figcaption")
        assert page.evaluate("[...document.images].every(one => one.naturalWidth > 0)")
        assert page.locator(".plots img").count() == 2
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert not page.locator(".masks").first.is_visible()
        page.click("text=Show the masks")
        assert page.locator(".masks").first.is_visible()
        assert page.inner_text("#next-step") == sound.next_step
        assert "real" in page.inner_text(".date span")
        assert len(figures_by_row(page, "#classes")["building"]) == 6
        page.set_viewport_size({"width": 680, "height": 900})  # A4 within its margins
        page.emulate_media(media="print")
        assert page.locator(".wide").evaluate("one => one.scrollWidth <= one.clientWidth")


def test_a_large_set_is_sampled_from_all_its_shards(pairs):
    assert sorted(one.facts["index"] for one in Choice(pairs, 9)) == [
        0,
        1,
        2,
        10,
        11,
        12,
        20,
        21,
        22,
    ]
    assert len(list(Choice(pairs, 1000))) == COUNT


def test_no_users_file_is_replaced(changen, pairs, tmp_path):
    for name in ("page.html", "page.json"):
        (tmp_path / name).write_text("{}")
        assert name in changen("inspect", pairs, "--out", tmp_path / "page.html", code=2).err
        assert (tmp_path / name).read_text() == "{}"
        (tmp_path / name).unlink()


def features(planes):
    maps = torch.from_numpy(planes).float()[None]
    return Seen([torch.nn.functional.avg_pool2d(maps, cell) for cell in (4, 8, 16)], torch.zeros(1))


@pytest.mark.parametrize(("marked", "least", "most"), [(True, 0.95, 1), (False, 0.35, 0.65)])
def test_a_leak_is_what_the_later_date_tells_beyond_its_classes(marked, least, most):
    generator, viewed = np.random.default_rng(0), []
    for number in range(24):
        blocks = generator.random((2, 4, 4))
        mask = np.kron(blocks[0] < 0.5, np.ones((16, 16))).astype(np.uint8)
        # Most buildings are new and most ground is not, so the classes alone tell much.
        change = (np.kron(blocks[1], np.ones((16, 16))) < 0.2 + 0.6 * mask).astype(np.uint8)
        later = features(3.0 * mask + marked * change + generator.normal(0, 0.1, mask.shape))
        viewed.append(
            Viewed(Sample([], [mask ^ change, mask], [change], {}), [later] * 2, str(number))
        )
    assert least <= leak(viewed, 2, 0, torch.device("cpu")) <= most


def test_no_head_has_learned_from_the_scene_that_it_judges():
    seen = [features(np.full((32, 32), 0.0))] * 2
    targets = [torch.full((1, 8, 8), value) for value in (-1.0, 1.0)]
    loss = torch.nn.functional.mse_loss
    heads = HeldOutHeads(seen, targets, "ab", 1, loss, 2, 0, torch.device("cpu"))
    assert heads(seen[0], "a").mean() > 0.5
    assert heads(seen[0], "b").mean() < -0.5


@pytest.fixture
def marks(sound, tmp_path):
    content = json.loads(sound.marks.read_text())
    content["marked"] = {str(index): ["ghost"] for index in (0, 9, 10, 23)}
    (tmp_path / "marks.json").write_text(json.dumps(content))
    return tmp_path / "marks.json"


KEPT = [index for index in range(COUNT) if index not in (0, 9, 10, 23)]


def test_the_loader_leaves_out_marked_samples_and_keeps_ranks_even(pairs, marks):
    ranks = [package.load_shards(pairs, leave_out=marks, rank=n, world_size=3) for n in range(3)]
    assert [len(list(rank)) for rank in ranks] == [len(rank) for rank in ranks] == [7] * 3
    assert [one.number for rank in ranks for one in rank if not one.padding] == KEPT
    some = package.load_shards(f"{pairs}/00000{{1..2}}.tar", leave_out=marks, shuffle=True)
    assert sorted(one.number for one in some) == KEPT[8:]


def test_export_and_training_leave_them_out(changen, train_detector, pairs, marks, tmp_path):
    changen("export", pairs, "--out", tmp_path / "out", "--leave-out", marks)
    assert [int(path.stem[-9:]) for path in sorted(tmp_path.glob("out/A/*"))] == KEPT
    assert "other settings" in changen("export", pairs, "--out", tmp_path / "out", code=2).err
    samples = ShuffledSamples(pairs, 0, marks)
    assert sorted(samples[n].facts["index"] for n in range(samples.count)) == KEPT
    assert "20 pairs" in train_detector(pairs, tmp_path / "detector", "--leave-out", marks).err
    real = pair_folder(tmp_path / "real")
    assert "shards" in train_detector(real, tmp_path / "no", "--leave-out", marks, code=2).err


def test_marks_of_another_set_are_refused(synth, marks, tmp_path):
    synth(tmp_path / "other")
    with pytest.raises(ChangenError, match="another set"):
        package.load_shards(tmp_path / "other", leave_out=marks)

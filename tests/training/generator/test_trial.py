"""The scenes that `train` holds out, and the edits and the figure by which it tries a model."""

import json
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
from builders import labelled_folder, scene, source_at

from changen import ChangenError, train_generator
from changen.common.randomness import stream
from changen.common.regions import contours_of, find_instances
from changen.common.tiles import BUILDING_CLASSES
from changen.imagery.listing import Scene
from changen.imagery.source import Source
from changen.imagery.tiling import TileReader
from changen.shards.preview import GAP, LABEL_WIDTH
from changen.training.generator.crops import Crops, PooledCrops
from changen.training.generator.edits import edit_classes, edit_contours
from changen.training.generator.held_out import split_source
from changen.training.generator.trial import Trial


@pytest.mark.parametrize(("places", "held"), [(1, 0), (9, 0), (10, 1), (100, 5), (2000, 32)])
def test_a_few_places_are_held_out_with_all_their_dates(places, held):
    revisits = {f"B/{n}.png": (f"A/{n}.png",) for n in range(0, places, 2)}
    names = [f"{date}/{n}.png" for n in range(0, places, 2) for date in "AB"]
    names += [f"{n}_{date}_disaster.png" for n in range(1, places, 2) for date in ("pre", "post")]
    source = Source("folder", Path(), [Scene(name, None) for name in names], revisits=revisits)
    learned, held_out, count = split_source(source, None)
    sides = [learned.scenes, held_out.scenes if held_out else []]
    assert (count, *map(len, sides)) == (held, 2 * (places - held), 2 * held)
    first, second = ({Path(one.image).stem.split("_")[0] for one in side} for side in sides)
    assert not first & second
    with pytest.raises(ChangenError, match="leaves nothing"):
        split_source(source, places)


@pytest.fixture
def train(model, tmp_path, monkeypatch):
    """Gives the result, and the scenes that were cut while the steps were taken."""
    source, cut, turned = labelled_folder(tmp_path / "source", 10), set(), Crops._turned

    def noting(crops, tile, generator):
        if (tmp_path / "m/logs").exists() and crops.tiles.seed:  # a trial's seed is 0
            cut.add(tile.source)
        return turned(crops, tile, generator)

    def run(steps, **more):
        small = {"size": 48, "batch_size": 8, "seed": 1, "init": model, "preview_every": 2}
        return train_generator(source=source, out=tmp_path / "m", steps=steps, **small, **more), cut

    monkeypatch.setattr(Crops, "_turned", noting)
    return run


def test_a_run_tries_its_model_on_scenes_that_it_never_learns_from(train, tmp_path, caplog):
    caplog.set_level("INFO", "changen")
    train(3)
    result, cut = train(4)
    learned, held_out, _ = split_source(source_at(tmp_path / "source"), None)
    assert cut == {one.image for one in learned.scenes}
    assert held_out.scenes[0].image not in cut
    assert list(result.distances) == [0, 2, 3, 4]
    for told in ("1 held-out scene", tmp_path / "m/previews", tmp_path / "m/distances.csv"):
        assert str(told) in caplog.text
    picture = PIL.Image.open(tmp_path / "m/previews/0000004.png")
    assert picture.size == (LABEL_WIDTH + 8 * (48 + GAP), GAP + 5 * (48 + GAP))
    with pytest.raises(ChangenError, match="hold_out: 1 there, 2 now"):
        train(5, hold_out=2)


def test_a_run_of_an_earlier_release_goes_on_with_all_its_scenes(train, tmp_path):
    train(1, hold_out=0)
    record = json.loads((path := tmp_path / "m/training.json").read_text())
    del record["hold_out"], record["credits"]
    path.write_text(json.dumps(record))
    assert len(train(4)[1]) == 10


def test_an_unreadable_held_out_scene_does_not_stop_a_run(train, tmp_path, caplog):
    [held] = split_source(source_at(tmp_path / "source"), None)[1].scenes
    (tmp_path / "source" / held.image).write_bytes(b"damaged")
    assert list(train(1)[0].distances) == [0, 1]
    assert "held-out scenes cannot be used" in caplog.text


def test_a_pool_of_tiles_gives_none_that_is_held_out(source, monkeypatch):
    whole = source_at(source)
    learned, _, _ = split_source(whole, 2)
    monkeypatch.setattr(Crops, "_turned", lambda _, tile, generator: tile.source)
    crops = PooledCrops(TileReader(learned, 32, 0), TileReader(whole, 64, 0), 8, 1, 2)
    assert set(map(crops.__getitem__, range(16))) == {one.image for one in learned.scenes}


@pytest.mark.parametrize("seed", range(4))
def test_edits_change_whole_objects_and_say_where(seed):
    mask, lender = scene(seed)[1], scene(seed + 9)[1]
    mask[:4] = 255
    after, change = edit_classes(mask, lender, stream(seed, "test"), BUILDING_CLASSES)
    assert change.any()
    assert np.array_equal(change, after != mask)
    assert not change[:4].any()
    assert all(
        np.ptp(after[one.box.slices][one.shape]) == 0 for one in find_instances(mask, [1], 1)
    )
    contours, lent = contours_of(scene(seed)[1]), contours_of(lender[::-1, ::-1])
    after, change = edit_contours(contours, lent, stream(seed, "test"))
    assert (after != contours).any()
    assert change[after != contours].all()


def test_the_distance_is_least_for_a_painter_that_follows_the_new_mask():
    crops = [tuple(layer[:96, :96] for layer in scene(seed)) for seed in range(8)]
    trial, generator = Trial(crops, BUILDING_CLASSES, False), np.random.default_rng(0)
    true = trial.images.copy()
    for value in (0, 1):
        where = trial.changes & (trial.next_masks == value)
        true[where] = generator.choice(trial.images[trial.masks == value], where.sum())
    grey = np.where(trial.changes[..., None], np.uint8(128), trial.images)
    assert 2 * trial.distance(true) < min(trial.distance(trial.images), trial.distance(grey))

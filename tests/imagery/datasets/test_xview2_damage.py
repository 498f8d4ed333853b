import numpy as np
import pytest
from builders import PROJECT
from disasters import disaster, save_disaster, xview2_folder

from changen.common.class_names import DAMAGE_CLASSES
from changen.common.errors import UnreadableScene
from changen.common.tiles import Window
from changen.imagery.datasets.paired.open_pair import OpenPair
from changen.imagery.datasets.paired.splits import open_pairs
from changen.imagery.open_source import open_source
from changen.imagery.scene import OpenScene
from changen.imagery.settings import SourceSettings

WHOLE = Window(0, 0, 128, 128)
NATIVE = PROJECT.parent / "shared/data/native/xview2"


def truths(root, window=WHOLE):
    return [OpenPair(root, pair).truth(window) for pair in open_pairs(root, ("all",), ()).pairs]


def test_targets_and_polygons_give_the_same_grades_to_pairs_and_to_a_source(tmp_path):
    before, after, buildings, grades = disaster(0)
    grades[grades == 2] = 255
    for split in ("train", "tier3"):
        save_disaster(tmp_path / split, 0, (before, after, buildings, grades), split == "tier3")
    change = np.select([grades == 255, grades > 1], [255, 1], 0)
    for truth in truths(tmp_path):
        assert np.array_equal(truth.grades, [buildings, grades])
        assert np.array_equal(truth.change, change)
    source = open_source(SourceSettings(source=str(tmp_path), classes="damage-grades"))
    tiles = [OpenScene(source, one).read(WHOLE) for one in source.scenes]
    assert source.legend.names == DAMAGE_CLASSES
    assert np.array_equal([tile.mask for tile in tiles], [grades, grades])
    assert np.array_equal([tile.image for tile in tiles], [after, after])


def test_splits_are_xview2s_own(tmp_path):
    def numbers(*wanted):
        pairs = open_pairs(tmp_path, wanted, ("test",)).pairs
        return sorted(int(pair.stem[-1]) for pair in pairs)

    xview2_folder(tmp_path)
    (tmp_path / "train").rename(tmp_path / "tier1")
    assert [numbers(), numbers("train", "tier3"), numbers("hold")] == [[3], [0, 1, 2], [4]]


def test_a_lacking_label_and_an_unknown_grade_are_named(tmp_path):
    xview2_folder(tmp_path)
    (tmp_path / "train/targets/storm_00000001_post_disaster_target.png").unlink()
    [fault] = open_pairs(tmp_path, ("train",), ()).left_out
    assert fault.endswith("storm_00000001_pre_disaster.png has no later label.")
    [labels] = tmp_path.glob("tier3/labels/*post*")
    labels.write_text(labels.read_text().replace("destroyed", "flooded"))
    with pytest.raises(UnreadableScene, match=f"{labels.name} has a building .* 'flooded'"):
        truths(tmp_path)


def test_a_scene_without_buildings_is_all_background(tmp_path):
    before, after, buildings, _ = disaster(0)
    save_disaster(tmp_path, 0, (before, after, 0 * buildings, 0 * buildings), as_polygons=True)
    assert not truths(tmp_path)[0].grades.any()


@pytest.mark.skipif(not NATIVE.is_dir(), reason="needs a scene as xView2 ships it")
def test_a_published_scene_has_its_grades_on_its_buildings():
    [(change, _, (buildings, grades))] = truths(NATIVE, Window(0, 0, 1024, 1024))
    assert buildings.any()
    assert np.mean((buildings > 0) == (grades > 0)) > 0.99
    assert np.array_equal(change == 1, np.isin(grades, (2, 3, 4)))

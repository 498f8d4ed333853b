"""Whatever changen writes as a source or a class list, it reads back the same."""

import tempfile
from pathlib import Path

import numpy as np
from builders import save, source_at, whole_tiles
from gis import IMAGE, write
from hypothesis import example, given
from hypothesis import strategies as st

from changen.common.files.typed_text import plain_name
from changen.imagery.labels.class_list import read_class_file, write_class_file
from changen.imagery.labels.masks import marked_png

AWKWARD = [
    "roof,_flat",
    "#1_house",
    "0",
    "7",
    "total",
    "name",
    "no",
    "a:b",
    "\u2019s",
    "1.0",
    "#ff0000",
]
NAMES = st.one_of(st.sampled_from(AWKWARD), st.text("abc1_", min_size=1), st.text())
CLASS_LISTS = st.lists(
    NAMES.map(plain_name).filter(lambda name: any(map(str.isalnum, name))),
    min_size=2,
    max_size=5,
    unique=True,
)
HELD = st.lists(st.sampled_from([0, 1, 255]), min_size=1, max_size=3, unique=True)


@given(CLASS_LISTS)
@example(AWKWARD)
def test_class_lists(names):
    with tempfile.TemporaryDirectory() as folder:
        assert read_class_file(write_class_file(Path(folder), names)).names == tuple(names)


@given(st.lists(HELD, min_size=1, max_size=3), st.none() | CLASS_LISTS, st.integers(0, 99))
@example([[0, 255]], None, 0)
@example([[0, 1], [0, 255]], ["ground", "roof,_flat"], 0)
def test_sources(values, names, seed):
    generator = np.random.default_rng(seed)
    masks = [np.kron(generator.choice(one, (8, 8)), np.ones((4, 4))).astype("u1") for one in values]
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        (root / "masks").mkdir()
        for number, mask in enumerate(masks):
            save(root / f"images/{number}.png", IMAGE[:32, :32])
            (root / f"masks/{number}.png").write_bytes(marked_png(mask))
        if names:
            write_class_file(root, names[:2])
        assert np.array_equal([tile.mask for tile in whole_tiles(root)], masks)
        assert list(source_at(root).legend.names) == (names or ["background", "building"])[:2]


def test_masks_that_an_earlier_release_cleaned(tmp_path):
    mask = np.pad(np.full((16, 16), 255, np.uint8), 8)
    save(tmp_path / "images/a.png", IMAGE[:32, :32])
    save(tmp_path / "masks/a.png", mask)
    write(tmp_path / "cleaning.json", {"labels": "the source's, with model-labelled corrections"})
    assert np.array_equal(whole_tiles(tmp_path)[0].mask, mask)

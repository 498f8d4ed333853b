import base64

import cv2
import numpy as np
import pytest
from builders import paletted, save, source_at, whole_tiles
from gis import (
    BUILDINGS,
    HEIGHT,
    HOUSE,
    IMAGE,
    ROAD,
    SHED,
    WIDTH,
    WITH_ROAD,
    corners,
    mask_of,
    write,
)
from pycocotools import mask as run_lengths

from changen import ChangenError
from changen.imagery.labels.legend import DEEPGLOBE, ISPRS
from changen.synthesis.model_for_source import match_model

NAMES = ("background", "building", "road")
OBJECTS = [(HOUSE, "building"), (SHED, "building"), (ROAD, "road")]


def coco(notes, name="a.png", width=WIDTH):
    categories = [
        {"id": 0, "name": "things"},
        {"id": 4, "name": "Building"},
        {"id": 9, "name": "road"},
    ]
    notes = [{"image_id": 7, "category_id": 9 if box == ROAD else 4} | note for box, note in notes]
    images = [{"id": 7, "file_name": name, "width": width, "height": HEIGHT}]
    return {"images": images, "annotations": notes, "categories": categories}


def polygon(box):
    return {"segmentation": [np.ravel(corners(box)).tolist()]}


def packed(box):
    runs = run_lengths.encode(np.asfortranarray(mask_of((box, 1))))
    return {"segmentation": runs | {"counts": runs["counts"].decode()}}


def counted(box):
    edges = np.flatnonzero(np.diff(mask_of((box, 1)).T.ravel(), prepend=0, append=2))
    return {"segmentation": {"size": [HEIGHT, WIDTH], "counts": np.diff(edges, prepend=0).tolist()}}


def yolo_line(number, box):
    return f"{number} " + " ".join(f"{x / WIDTH:.6f} {y / HEIGHT:.6f}" for x, y in corners(box))


def assert_reads(root, mask=WITH_ROAD, names=NAMES):
    assert source_at(root).legend.names == names
    tile = whole_tiles(root)[0]
    assert np.array_equal(tile.mask, mask)
    assert np.array_equal(tile.image, IMAGE)


@pytest.mark.parametrize("outline", [polygon, packed, counted])
def test_coco(tmp_path, outline):
    save(tmp_path / "train/a.png", IMAGE)
    write(
        tmp_path / "train/_annotations.coco.json", coco([(one, outline(one)) for one, _ in OBJECTS])
    )
    assert_reads(tmp_path)


def test_coco_splits_that_repeat_a_name_keep_their_own_labels(tmp_path):
    for split, box in (("train", HOUSE), ("val", SHED)):
        save(tmp_path / f"images/{split}/a.png", IMAGE)
        notes = [(box, polygon(box)), (ROAD, {"bbox": [0, 60, WIDTH, 10]})]
        write(
            tmp_path / f"annotations/instances_{split}.json",
            coco(notes, "C:\\old\\A.PNG"),
            "utf-16",
        )
    expected = [mask_of((box, 1), (ROAD, 255)) for box in (HOUSE, SHED)]
    assert np.array_equal([tile.mask for tile in whole_tiles(tmp_path, split="all")], expected)
    assert np.array_equal([tile.mask for tile in whole_tiles(tmp_path)], expected[:1])


@pytest.mark.parametrize("folders", [("", ""), ("images", "labels")])
def test_labelme(tmp_path, folders):
    shed = base64.b64encode(cv2.imencode(".png", np.ones((10, 12), np.uint8))[1]).decode()
    shapes = [
        {"label": "building", "points": corners(HOUSE)},
        {"label": "Building", "points": corners(SHED)[::2], "shape_type": "mask", "mask": shed},
        {"label": "road", "points": corners(ROAD)[::-2], "shape_type": "rectangle"},
        {"label": "fence", "points": corners(SHED), "shape_type": "linestrip"},
    ]
    save(tmp_path / folders[0] / "a.png", IMAGE)
    write(tmp_path / folders[1] / "a.json", {"shapes": shapes, "imageData": "A" * 200_000})
    assert_reads(tmp_path)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("data.yaml", "path: ../x\nnc: 2\nnames: ['building', 'road']"),
        ("set.yml", "names:\n  0: building\n  1: road"),
        ("train/labels/classes.txt", "building\r\nroad\r\n"),
    ],
)
def test_yolo(tmp_path, name, text):
    for image in ("train/images/a.png", "train/images/b.png", "test/images/c.png"):
        save(tmp_path / image, IMAGE)
    lines = [yolo_line(NAMES.index(kind) - 1, box) for box, kind in OBJECTS]
    write(tmp_path / "train/labels/a.txt", "\n".join(lines))
    write(tmp_path / name, text)
    assert_reads(tmp_path)
    assert [tile.mask.any() for tile in whole_tiles(tmp_path)] == [True, False]
    assert list(source_at(tmp_path, split="all").unpaired) == ["test/images/c.png"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("class_names.txt", "__ignore__\n_background_\nbuilding\nroad"),
        (
            "labelmap.txt",
            "# label:color_rgb:parts:actions\n"
            "background:0,0,0::\nbuilding:128,0,0::\nroad:0,128,0::",
        ),
    ],
)
def test_pascal_voc(tmp_path, name, text):
    for stem in "abc":
        save(tmp_path / f"JPEGImages/{stem}.png", IMAGE)
    palette = [(0, 0, 0), (128, 0, 0), (0, 128, 0)]
    save(tmp_path / "SegmentationClass/a.png", paletted(WITH_ROAD, palette))
    save(tmp_path / "SegmentationObject/a.png", BUILDINGS)
    save(tmp_path / "SegmentationClassVisualization/a.jpg", IMAGE)
    write(tmp_path / name, text)
    assert_reads(tmp_path)


def test_pascal_vocs_red_alone_is_a_building(tmp_path):
    save(tmp_path / "JPEGImages/a.png", IMAGE)
    save(tmp_path / "SegmentationClass/a.png", paletted(BUILDINGS, [(0, 0, 0), (128, 0, 0)]))
    assert_reads(tmp_path, BUILDINGS, NAMES[:2])


@pytest.mark.parametrize(
    ("legend", "image", "mask", "others"),
    [
        (
            ISPRS,
            "2_Ortho_RGB/top_potsdam_2_10_RGB.tif",
            "5_Labels_all/top_potsdam_2_10_label.tif",
            ["3_Ortho_IRRG/top_potsdam_2_10_IRRG.tif", "1_DSM/dsm_potsdam_02_10.tif"],
        ),
        (
            ISPRS,
            "top/top_mosaic_09cm_area1.tif",
            "gts_for_participants/top_mosaic_09cm_area1.tif",
            ["eroded/top_mosaic_09cm_area1_noBoundary.tif"],
        ),
        (DEEPGLOBE, "train/1_sat.png", "train/1_mask.png", ["valid/2_sat.png", "test/3_sat.png"]),
    ],
)
def test_land_cover_sets(tmp_path, legend, image, mask, others):
    colours = np.array([list(colour.to_bytes(3)) for colour in legend.colours], np.uint8)
    save(tmp_path / image, IMAGE)
    save(tmp_path / mask, colours[WITH_ROAD])
    for other in others:
        save(tmp_path / other, IMAGE[::-1])
    assert_reads(tmp_path, names=legend.names)
    assert match_model(None, legend, "").model.name == "landcover"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.xml", "<annotation><object/></annotation>", r"a\.xml looks like Pascal VOC"),
        ("labels/all.kml", "<kml/>", r"all\.kml looks like vector labels"),
        ("via.json", {"a": {"regions": [{"shape_attributes": {}}]}}, r"via\.json looks like"),
        ("train.csv", "ImageId,EncodedPixels\na,1 5", r"train\.csv looks like"),
        ("a.npy", "", r"a\.npy looks like labels"),
        ("a.txt", "0 0.5 0.5 0.2 0.2", "boxes alone"),
        ("c.json", coco([(HOUSE, {"bbox": [1, 2, 3, 4]})]), "boxes alone"),
        ("c.json", coco([(HOUSE, polygon(HOUSE))], width=500), "500 x 96 px"),
        ("a.json", {"shapes": [{"shape_type": "mask", "mask": "", "points": []}]}, "not an image"),
        ("a.txt", "0 10 20 40 20 40 36", "corners from 0 to 1"),
        ("truth/a.png", BUILDINGS * 255, r"truth/a\.png looks like a mask"),
    ],
)
def test_labels_that_are_not_used_stop_the_run(tmp_path, name, content, message):
    save(tmp_path / "a.png", IMAGE)
    (save if name.endswith(".png") else write)(tmp_path / name, content)
    with pytest.raises(ChangenError, match=message):
        whole_tiles(tmp_path)
    assert source_at(tmp_path, segmenter="regions").legend is None


def test_notes_beside_images_are_no_labels(tmp_path):
    save(tmp_path / "a.png", IMAGE)
    write(tmp_path / "a.json", {"gsd": 0.5, "bounding_boxes": [{"box": [1, 2, 3, 4]}]})
    write(tmp_path / "a.txt", "Flown on 3 May")
    write(tmp_path / "train.txt", "1\n2\n3\n4\n5\n")
    write(tmp_path / "item.json", {"type": "Feature", "geometry": {"type": "Polygon"}})
    write(tmp_path / "items.json", {"type": "FeatureCollection", "stac_version": "1.0.0"})
    write(tmp_path / "a.png.aux.xml", "<PAMDataset/>")
    assert source_at(tmp_path).legend is None


def test_one_plain_image_of_its_own_size_is_no_mask(tmp_path):
    save(tmp_path / "a.png", IMAGE)
    save(tmp_path / "pattern.png", np.tile(BUILDINGS, (2, 1)) * 255)
    assert len(source_at(tmp_path).scenes) == 2


@pytest.mark.parametrize("tool", ["coco", "labelme", "data.yaml", "classes.txt"])
@pytest.mark.parametrize(
    ("road", "classes"), [(0, None), (0, "background,roof"), (1, None), (1, "building,road")]
)
def test_a_class_named_0_is_no_background(tmp_path, tool, road, classes):
    save(tmp_path / "a.png", IMAGE)
    drawn = [(HOUSE, 0), (SHED, 0), (ROAD, road)]
    if tool == "coco":
        content = coco([(box, polygon(box) | {"category_id": one + 1}) for box, one in drawn])
        content["categories"] = [{"id": 1, "name": "0"}, {"id": 2, "name": "1"}]
        write(tmp_path / "c.json", content)
    elif tool == "labelme":
        shapes = [{"label": str(one), "points": corners(box)} for box, one in drawn]
        write(tmp_path / "a.json", {"shapes": shapes})
    else:
        write(tmp_path / "a.txt", "\n".join(yolo_line(one, box) for box, one in drawn))
        write(tmp_path / tool, "names: ['0', '1']" if tool == "data.yaml" else "0\n1\n")
    [tile] = whole_tiles(tmp_path, classes=classes)
    assert np.array_equal(tile.mask, mask_of(*((box, one + 1) for box, one in drawn)))


@pytest.mark.parametrize(
    "nothing",
    [
        [[]],
        [[], []],
        [[0, 60, 5, 65]],
        {"size": [], "counts": []},
        packed((0, 0, 0, 0))["segmentation"],
    ],
)
def test_a_coco_object_with_an_empty_outline_is_ignored(tmp_path, nothing):
    save(tmp_path / "a.png", IMAGE)
    boxed = {"segmentation": nothing, "bbox": [0, 60, WIDTH, 10]}
    write(tmp_path / "c.json", coco([(HOUSE, polygon(HOUSE)), (ROAD, boxed)]))
    assert np.array_equal(whole_tiles(tmp_path)[0].mask, mask_of((HOUSE, 1), (ROAD, 255)))


@pytest.mark.parametrize(("skimmed", "names"), [(9, NAMES), (1, (*NAMES, "pool"))])
def test_yolos_rare_classes_are_found(tmp_path, monkeypatch, skimmed, names):
    monkeypatch.setattr("changen.imagery.datasets.yolo.SURVEYED_FILES", 1)
    monkeypatch.setattr("changen.imagery.datasets.yolo.SKIMMED_FILES", skimmed)
    for name, number in (("a", 0), ("b", 1)):
        save(tmp_path / f"images/{name}.png", IMAGE)
        write(tmp_path / f"labels/{name}.txt", yolo_line(number, HOUSE))
    write(tmp_path / "data.yaml", "names: [building, road, pool]")
    assert source_at(tmp_path).legend.names == names
    assert np.array_equal(whole_tiles(tmp_path)[1].mask, mask_of((HOUSE, 2)))

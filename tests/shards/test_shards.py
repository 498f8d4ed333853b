import numpy as np
import PIL.Image
import pytest
import webdataset
from builders import read_samples

from changen.shards.preview import GAP, LABEL_WIDTH


@pytest.mark.parametrize("image_format", ["png", "jpg", "webp"])
def test_plain_webdataset_reads_format_1(synth, tmp_path, image_format):
    synth(tmp_path / "out", "--image-format", image_format, "--frames", 3)
    urls = str(tmp_path / "out/{000000..000001}.tar")
    samples = list(webdataset.WebDataset(urls, shardshuffle=False).decode("pil"))
    images = {f"t{date}.{image_format}" for date in (1, 2, 3)}
    masks = {"t1_mask.png", "t2_mask.png", "t3_mask.png", "change.png", "change3.png"}
    facts = {
        "index": int,
        "source": str,
        "scenes": list,
        "window": list,
        "conversion": str,
        "changed_share": float,
        "transitions": list,
        "crs": str,
        "transform": list,
    }
    facts |= dict.fromkeys(("created", "removed", "edited"), int)
    assert [sample["__key__"] for sample in samples] == [f"00000000{index}" for index in range(6)]
    for sample, stored in zip(samples, read_samples(tmp_path / "out"), strict=True):
        assert {field for field in sample if not field.startswith("__")} == images | masks | {
            "json"
        }
        assert {key: type(value) for key, value in sample["json"].items()} == facts
        assert all(np.array_equal(np.array(sample[name])[..., 0], stored[name]) for name in masks)


@pytest.mark.parametrize(("frames", "columns", "rows"), [(2, 6, 5), (4, 4, 18)])
def test_the_preview_shows_dates_masks_and_change(synth, changen, tmp_path, frames, columns, rows):
    out, pitch = tmp_path / "out", 64 + GAP
    synth(out, "--frames", frames)
    assert changen("preview", out).out == f"{out / 'preview.png'}\n"
    sheet, first = np.array(PIL.Image.open(out / "preview.png")), read_samples(out)[0]
    assert sheet.shape == (GAP + rows * pitch, LABEL_WIDTH + columns * pitch, 3)

    def cell(row, column):
        return sheet[GAP + row * pitch :, LABEL_WIDTH + column * pitch :][:64, :64]

    later, change = (cell(1, 0), cell(4, 0)) if frames == 2 else (cell(0, 1), cell(2, 1))
    assert np.array_equal(later, first["t2.png"])
    assert np.array_equal(change[..., 0] == 255, first["change.png"] == 1)
    synth(out, "--frames", frames)  # the preview is not in the way of resuming


def test_a_damaged_shard_is_named(synth, changen, tmp_path):
    synth(tmp_path / "out")
    shard = tmp_path / "out/000000.tar"
    shard.write_bytes(shard.read_bytes()[:5000])
    assert "000000.tar is damaged" in changen("preview", tmp_path / "out", code=2).err
    assert "has no manifest.json" in changen("preview", tmp_path, code=2).err

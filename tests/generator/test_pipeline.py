import numpy as np
import PIL.Image
import pytest
import torch
from builders import scene, small_pipeline

from changen import ChangenError


def seeded(*seeds):
    return [torch.Generator().manual_seed(seed) for seed in seeds]


def paint(pipeline, *inputs, seeds=(0,), **options):
    return pipeline(*inputs, generator=seeded(*seeds), output_type="uint8", **options).images


@pytest.mark.parametrize("objective", ["flow", "noise"])
def test_pil_images_of_ragged_size_give_the_same_as_arrays(objective):
    pipeline, (image, mask) = small_pipeline(objective=objective), scene(0, 53, 75)
    inputs = (image, mask, np.zeros_like(mask))
    [picture] = pipeline(*map(PIL.Image.fromarray, inputs), generator=seeded(0)).images
    assert picture.size == (75, 53)
    assert np.array_equal(picture, paint(pipeline, *inputs)[0])


def test_an_image_does_not_depend_on_the_rest_of_its_batch():
    pipeline, (images, masks) = small_pipeline(), zip(scene(0), scene(1), strict=True)
    together = paint(pipeline, images, masks, masks[::-1], seeds=(4, 5))
    alone = paint(pipeline, images[1], masks[1], masks[0], seeds=(5,))
    assert np.abs(together[1].astype(int) - alone[0]).max() <= 1


def test_ratio_one_keeps_the_ground_and_ratio_zero_ignores_it():
    pipeline, (image, mask) = small_pipeline(), scene()
    empty, options = np.zeros_like(mask), {"steps": 40}
    kept = paint(pipeline, image, mask, empty, guidance_ratio=1, **options)[0]
    difference = np.abs(kept.astype(int) - image).mean(-1)
    assert difference[mask == 1].mean() > 10 * np.median(difference[mask == 0])
    free = paint(pipeline, image, mask, empty, guidance_ratio=0)
    assert np.array_equal(free, paint(pipeline, None, None, empty))


def test_masks_of_0_and_255_are_read_as_0_and_1():
    pipeline, (image, mask), later = small_pipeline(), scene(), scene(1)[1]
    expected = paint(pipeline, image, mask, later)
    assert np.array_equal(paint(pipeline, image, mask * 255, later * 255), expected)


def test_the_condition_is_embedded_once():
    pipeline, calls = small_pipeline(), []
    pipeline.transformer.y_embedder.register_forward_hook(lambda *_: calls.append(1))
    paint(pipeline, None, None, scene()[1], steps=5)
    assert len(calls) == 1


def test_the_condition_scale_covers_every_channel():
    pipeline, latent, time = small_pipeline(), torch.randn(1, 8, 24, 28), torch.tensor([500.0])
    condition = pipeline.encode_condition(torch.from_numpy(scene()[1])[None])
    conditioned = pipeline.transformer(latent, time, condition)
    free = pipeline.transformer(latent, time, condition * 0)
    assert (conditioned - free).abs().amax((0, 2, 3)).min() > 1e-3
    guided = pipeline.denoisers(condition, (24, 28), 3.0)[1](latent, time)
    torch.testing.assert_close(guided, free + 3 * (conditioned - free))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"next_mask": np.full((96, 112), 7)}, "next_mask holds 7"),
        ({"mask": np.zeros((5, 5), np.uint8)}, "mask has shape"),
        ({"image": np.zeros((96, 112, 3))}, "8-bit"),
        ({"guidance_ratio": 1.5}, "from 0 to 1"),
    ],
)
def test_bad_input_is_named(change, message):
    image, mask = scene()
    with pytest.raises(ChangenError, match=message):
        small_pipeline()(**{"image": image, "mask": mask, "next_mask": mask} | change)


def test_nan_never_becomes_pixels():
    pipeline = small_pipeline()
    pipeline.transformer.final_layer.linear.bias.data[0] = torch.nan
    with pytest.raises(ChangenError, match="NaN"):
        paint(pipeline, None, None, scene()[1])


def test_what_255_means_in_a_sample_does_not_depend_on_its_batch():
    pipeline, mask = small_pipeline(), scene(0, 32, 32)[1]

    def painted(*masks):
        noise = [torch.Generator().manual_seed(0) for _ in masks]
        return pipeline(None, None, np.stack(masks), generator=noise, output_type="np").images

    ids, bright = painted(mask, mask * 255)
    assert np.array_equal(ids, bright)


def test_what_a_masked_array_hides_is_ignored():
    pipeline, mask = small_pipeline(), scene(0, 32, 32)[1]
    hidden = np.arange(32) > 24 + 0 * mask
    first, second = (
        pipeline(None, None, one, generator=torch.Generator(), output_type="np").images
        for one in (np.ma.masked_where(hidden, mask), np.where(hidden, 255, mask))
    )
    assert np.array_equal(first, second)

import numpy as np
import pytest
import torch
from builders import randomised, scene, small_pipeline
from hypothesis import given
from hypothesis import strategies as st

from changen.generator.network.look import STORED_LOOKS, Look, LookReader, expected_shading
from changen.generator.rsdit import grown

GROUND, ROOF, SHADOW = 1.0, 3.0, -1.0


def town(corners, down, right, side=40):
    """A latent of one channel and its condition. Houses of 4 cells throw shadows of one."""
    objects = torch.zeros(1, 1, side, side)
    for y, x in corners:
        objects[..., y : y + 4, x : x + 4] = 1
    shaded = torch.full_like(objects, GROUND).where(
        objects.roll((down, right), (2, 3)) == 0, SHADOW
    )
    return shaded.where(objects == 0, ROOF), torch.cat([1 - objects, objects], 1)


def reader_of(channels=1):
    return LookReader(channels, 8, 2, 8, [1])


def reading(pipeline):
    network = grown(pipeline.transformer, fills_holes=True, reads_look=True, shaded_classes=[1])
    randomised(network)
    for stored in network.look_reader.buffers():
        stored.normal_(generator=torch.Generator().manual_seed(0))
    return pipeline.replace(transformer=network)


@pytest.mark.parametrize(("down", "right"), [(0, 1), (0, -1), (1, 0), (-1, 0)])
def test_a_new_house_is_expected_to_have_the_roof_and_shadow_of_the_others(down, right):
    houses = [(y, x) for y in range(3, 34, 10) for x in range(3, 34, 10)]
    latent, condition = town(houses, down, right)
    seen = torch.ones_like(latent)
    seen[..., 10:20, 10:20] = 0
    look = reader_of().measure(latent * seen, seen, condition)
    shading = expected_shading(look, condition[:, 1:])[0, 0]
    assert shading[14:16, 14:16].mean() == pytest.approx(ROOF - GROUND, abs=0.5)

    def beside(way):
        y, x = (14 if not one else 17 if one * way > 0 else 12 for one in (down, right))
        return shading[y, x]

    assert beside(1) < 0.5 * (SHADOW - GROUND)
    assert abs(beside(-1)) < 0.3


@given(st.integers(1, 20), st.integers(1, 20), st.integers(0, 1000))
def test_unseen_and_ignored_cells_have_no_say(rows, columns, seed):
    generator = torch.Generator().manual_seed(seed)
    latent, other = torch.randn(2, 2, 3, rows, columns, generator=generator)
    seen, labelled, objects = torch.rand(3, 2, 1, rows, columns, generator=generator) < 0.6
    condition = (torch.cat([~objects, objects], 1) & labelled).float()
    first, second = (
        reader_of(3).measure(one, seen, condition)
        for one in (latent, latent.where(seen & labelled, other))
    )
    torch.testing.assert_close(first, second)
    assert all(part.isfinite().all() for part in first)


def test_what_a_scene_does_not_show_is_assumed():
    (bare, condition), reader = town([], 0, 1), reader_of()
    built, labels = town([(9, 9)], 0, 1)
    assumed = reader.measure(built, torch.ones(()), labels)
    unseen = reader.measure(bare, torch.zeros(()), condition, assumed)
    torch.testing.assert_close(unseen, assumed)
    field = reader.measure(5 * bare, torch.ones(()), condition, assumed)
    torch.testing.assert_close(field.shading, assumed.shading)
    assert field.ground[0, 0] == pytest.approx(5 * GROUND, abs=0.05)


def test_rough_ground_has_more_grain_than_smooth_ground():
    noise, (_, condition) = torch.randn(1, 1, 40, 40), town([], 0, 1)
    smooth, rough = (
        reader_of().measure(gain * noise, torch.ones(()), condition) for gain in (1, 2)
    )
    assert rough.ground[0, 1] - smooth.ground[0, 1] == pytest.approx(np.log(2), abs=0.03)


def test_every_stored_ground_can_be_drawn_and_comes_with_shading():
    reader, towns = reader_of(), [town([(9, 9)] * (number % 2), 0, 1) for number in range(8)]
    looks = [reader.measure(n + one[0], torch.ones(()), one[1]) for n, one in enumerate(towns)]
    reader.store(Look(*map(torch.cat, zip(*looks, strict=True))))
    noise = torch.randn(STORED_LOOKS, 1, 2, 2, generator=torch.Generator().manual_seed(0))
    drawn = reader.drawn(torch.cat([noise, torch.full((1, 1, 2, 2), 9.0)]))
    assert len(drawn.ground[:, 0].unique()) == len(towns)
    assert (drawn.shading[:, 0, -1] > 0.1).all()


def test_no_look_is_the_same_as_an_empty_one_and_a_new_reader_changes_nothing():
    network = reading(small_pipeline()).transformer
    inputs = torch.randn(2, 8, 9, 7), torch.rand(2), torch.rand(2, 2, 36, 28)
    look = network.look_reader.drawn(inputs[0])
    empty = Look(*map(torch.zeros_like, look))
    torch.testing.assert_close(network(*inputs, empty), network(*inputs))
    assert not torch.allclose(network(*inputs, look), network(*inputs))
    torch.testing.assert_close(grown(network, reads_look=False)(*inputs, look), network(*inputs))
    plain = randomised(grown(small_pipeline().transformer, fills_holes=True))
    torch.testing.assert_close(grown(plain, reads_look=True)(*inputs, look), plain(*inputs))


@pytest.mark.parametrize("guided", [True, False])
def test_an_image_does_not_depend_on_the_rest_of_its_batch(guided):
    pipeline = reading(small_pipeline())
    images, masks = (
        torch.from_numpy(np.stack(one))
        for one in zip(*(scene(seed, 50, 70) for seed in range(3)), strict=True)
    )

    def paint(part):
        noise = [torch.Generator().manual_seed(seed) for seed in range(3)][part]
        earlier = (images[part], masks[part].flip(1) > 0) if guided else (None, None)
        return pipeline.paint_batch(*earlier, masks[part], noise, condition_scale=2).int()

    assert (paint(slice(3))[1:2] - paint(slice(1, 2))).abs().max() <= 1

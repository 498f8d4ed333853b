"""How much of a guided step's work goes to cells that are overwritten, and what skipping it costs.

python benchmarks/known_cells.py DATA     (DATA holds buildings-open/)

The bundled buildings model paints at guidance ratio 1, where every step is guided. To skip, it
paints only a box around the change. The result is compared, in the change, with the whole tile's.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from speed_models import scenes

from changen import load_model
from changen.generator.codecs.codec import Codec, to_pixels
from changen.generator.sampling.objectives import objective_of
from changen.generator.sampling.sampler import sample

SIZE, PAIRS = 256, 12


def box_around(cells: torch.Tensor, unit: int) -> tuple[slice, slice]:
    """The least one of whole units that holds all the true cells of a map."""
    rows, columns = (
        slice(int(found.min()) // unit * unit, (int(found.max()) // unit + 1) * unit)
        for found in cells.nonzero().T
    )
    return rows, columns


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    images, masks, changes = map(
        torch.from_numpy, scenes(parser.parse_args().data, SIZE, range(PAIRS))
    )
    model = load_model("buildings")
    codec, objective, defaults = Codec(model.vae), objective_of(model.scheduler), model.defaults
    token = model.transformer.patch
    window = token * model.transformer.config["window"]

    def paint(condition: torch.Tensor, noise: torch.Tensor, *guide: torch.Tensor) -> torch.Tensor:
        plain, with_cfg = model.denoisers(condition, noise.shape[-2:], defaults["condition_scale"])
        return sample(plain, objective, noise, defaults["steps"], guide[0], guide[1], 1, with_cfg)

    rows = []
    torch.manual_seed(0)
    for image, mask, change in zip(images.split(1), masks.split(1), changes.split(1), strict=True):
        if not change.any():
            continue
        before, free = codec.encode(to_pixels(image)), model.changed_cells(change[:, None].float())
        condition, noise = model.encode_condition(mask), torch.randn_like(before)
        whole = paint(condition, noise, before, free)
        box = box_around(free[0, 0], window)
        down, across = (slice(one.start * codec.stride, one.stop * codec.stride) for one in box)
        spared = before.clone()
        spared[..., *box] = paint(
            condition[..., down, across], *(one[..., *box] for one in (noise, before, free))
        )
        error = (codec.decode(spared) - codec.decode(whole)).square().mean(1)[change].mean() / 4
        shares = [float(F.max_pool2d(free.float(), side).mean()) for side in (token, window)]
        rows.append([*shares, before[..., *box].numel() / before.numel(), float(error)])
    tokens, windows, boxes, mean_error = np.mean(rows, axis=0)
    print(f"To be painted: {tokens:.0%} of the tokens, {windows:.0%} of the attention windows")
    print(f"A box around them: {boxes:.0%} of the tile, at {-10 * np.log10(mean_error):.1f} dB")


if __name__ == "__main__":
    main()

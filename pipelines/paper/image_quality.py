"""FID and IS of the later dates that a generator paints for xView2's hold split."""

import tempfile
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
from columns import Figures
from experiments import Experiments
from protocol import SYNTHESIS, Source
from script import INCEPTION

from changen.common.errors import ChangenError, require_extra
from changen.common.tiles import IGNORE, Window
from changen.imagery.open_source import open_source
from changen.imagery.scene import OpenScene
from changen.imagery.settings import SourceSettings
from changen.imagery.tiling import MIN_USABLE_PIXELS

PATCHES = "hold/patches"
SIDE, TINY_SIDE, TINY_COUNT = 256, 64, 4
# Inception's first features, as the root of a matrix of the usual 2,048 takes many seconds.
TINY_METRICS = {"feature_layer_fid": "64", "isc_splits": 1}


class ImageQuality:
    @property
    def headings(self) -> list[str]:
        return ["FID", "IS"]

    def measure(self, experiments: Experiments, source: Source) -> Figures:
        require_extra("paper", "Measuring FID and IS", "torch_fidelity")
        runner, tiny = experiments.runner, experiments.tiny
        side, most = (TINY_SIDE, TINY_COUNT) if tiny else (SIDE, None)
        root, patches = experiments.folder(source.kind, PATCHES), runner.out / PATCHES
        hold = SourceSettings(source=source.kind, root=root, split=("hold",))
        if runner.planning and not runner.is_finished(PATCHES):
            open_source(hold)  # a fault shows now, and not after days of training
        cut = runner.once(PATCHES, {"side": side}, lambda: cut_patches(hold, patches, side, most))
        # Every scene of a source has a turn before any has two, so each patch is painted once.
        each_once = {"source": patches, "size": side, "n": cut["count"] if cut else 1}
        model = {"model": experiments.generator(source)}
        shards = runner.make("synth", "hold/shards", SYNTHESIS | model, **each_once)
        weights, options = experiments.weights.get(INCEPTION), TINY_METRICS if tiny else {}
        found = runner.once(
            "scores/image-quality",
            {"weights": weights, **options},
            lambda: fid_and_is(shards, weights, options),
        )
        return [found["fid"], found["is"]] if found else [None, None]


def cut_patches(hold: SourceSettings, out: Path, side: int, most: int | None) -> dict[str, int]:
    """Squares that do not overlap, as a labelled folder. Those without data are left out."""
    source, count = open_source(hold), 0
    for scene in source.scenes:
        opened = OpenScene(source, scene)
        for row, column in product(range(opened.height // side), range(opened.width // side)):
            tile = opened.read(Window(column * side, row * side, side, side))
            if np.count_nonzero(tile.mask != IGNORE) < MIN_USABLE_PIXELS:
                continue
            assert tile.image is not None
            mask = (tile.mask == 1) * np.uint8(255)
            for folder, pixels in (("images", tile.image), ("masks", mask)):
                (out / folder).mkdir(parents=True, exist_ok=True)
                PIL.Image.fromarray(pixels).save(out / folder / f"{count:06d}.png")
            count += 1
            if count == most:
                return {"count": count}
    return {"count": count}


def fid_and_is(shards: Path, weights: Path | None, options: dict[str, Any]) -> dict[str, float]:
    """Of the painted dates, against the real ones that they follow."""
    import torch
    import torch_fidelity

    from changen.common.files.weights import read_state_dict
    from changen.shards.reading.lookup import ShuffledSamples

    samples = ShuffledSamples(shards, seed=0)

    class Dates(torch.utils.data.Dataset[torch.Tensor]):
        def __init__(self, date: int) -> None:
            self.date = date

        def __len__(self) -> int:
            return samples.count

        def __getitem__(self, index: int) -> torch.Tensor:
            return torch.tensor(samples[index].images[self.date]).permute(2, 0, 1)

    with tempfile.TemporaryDirectory() as scratch:
        if weights:  # torch-fidelity would unpickle whatever the file holds
            plain = Path(scratch, "inception.pth")
            torch.save(read_state_dict(weights), plain)
            options = options | {"feature_extractor_weights_path": str(plain)}
        try:
            found = torch_fidelity.calculate_metrics(
                input1=Dates(1),
                input2=Dates(0),
                fid=True,
                isc=True,
                cuda=torch.cuda.is_available(),
                save_cpu_ram=True,  # no worker processes
                cache=False,
                verbose=False,
                **options,
            )
        except OSError as error:
            raise ChangenError(
                f"Inception's weights cannot be downloaded: {error}. Fetch the file that "
                f"torch-fidelity names on another machine, and give --weights {INCEPTION}=FILE."
            ) from error
    return {"fid": found["frechet_inception_distance"], "is": found["inception_score_mean"]}

"""A fixed pool of crops, encoded once, for codecs and segmenters that cost more than a step."""

import hashlib
import io
import json
import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
import torch
from accelerate import Accelerator
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor
from torch.utils.data import Dataset

from changen.common.files.storage import (
    await_files,
    create_json,
    read_json,
    write_bytes,
)
from changen.common.randomness import shuffled_index
from changen.common.tiles import Mask
from changen.generator.codecs.codec import Codec, to_pixels
from changen.shards.sample import encode_png
from changen.training.batches import load_batches

log = logging.getLogger(__name__)

CACHE_FORMAT = 1
CROPS_A_FILE, ENCODED_AT_ONCE = 256, 16


class LatentCache(Dataset[tuple[Tensor, Mask]]):
    """An endless shuffle of the first `count` crops, as the moments of their latents and masks.

    Args:
        identity: All that the crops and their latents depend on. It names the folder.
    """

    def __init__(self, root: Path, identity: dict[str, Any], count: int, seed: int) -> None:
        named = json.dumps(identity | {"format_version": CACHE_FORMAT}, sort_keys=True)
        self.folder = root / "latents" / hashlib.sha256(named.encode()).hexdigest()[:16]
        self.count, self.seed = count, seed

    def claim_for(self, contents: str) -> None:
        """A source whose files have the same names and sizes, and other contents, gets its own."""
        note = self.folder.with_suffix(".json")
        if not note.is_file():
            with suppress(OSError):  # a cache that is whole may lie on a disk that is read-only
                note.parent.mkdir(parents=True, exist_ok=True)
                create_json(note, {"contents": contents})
        if note.is_file() and read_json(note)["contents"] != contents:
            self.folder = self.folder.with_name(f"{self.folder.name}-{contents[:16]}")

    def __getitem__(self, index: int) -> tuple[Tensor, Mask]:
        number, place = divmod(shuffled_index(self.seed, index, self.count), CROPS_A_FILE)
        with safe_open(self._path(number), "pt") as file:
            start, end = file.get_slice("offsets")[place : place + 2].tolist()
            png = file.get_slice("masks")[start:end].numpy().tobytes()
            moments = file.get_slice("moments")[place].float()
        return moments, np.array(PIL.Image.open(io.BytesIO(png), formats=["PNG"]))

    @torch.no_grad()
    def fill(
        self, crops: Dataset[Any], codec: Codec, accelerator: Accelerator, workers: int
    ) -> None:
        """Each rank encodes its share of the files that are missing or damaged."""
        files = range(-(-self.count // CROPS_A_FILE))
        own = files[accelerator.process_index :: accelerator.num_processes]
        lacking = [number for number in own if self._held(number) < len(self._crops(number))]
        if lacking:
            log.info("Encoding %d files of crops into %s.", len(lacking), self.folder)
            self.folder.mkdir(parents=True, exist_ok=True)
        wanted = (batch for number in lacking for batch in self._batches(number))
        batches = load_batches(crops, wanted, workers)
        for number in lacking:
            moments, masks = [], []
            for _, (images, conditions) in zip(self._batches(number), batches, strict=False):
                with accelerator.autocast():
                    moments.append(codec.moments(to_pixels(images.to(accelerator.device))).half())
                masks += [encode_png(mask) for mask in conditions.numpy()]
            content = {
                "moments": torch.cat(moments).cpu().contiguous(),
                "masks": torch.frombuffer(bytearray(b"".join(masks)), dtype=torch.uint8),
                "offsets": torch.tensor([0, *map(len, masks)]).cumsum(0),
            }
            write_bytes(self._path(number), save(content))
        accelerator.wait_for_everyone()
        await_files(map(self._path, files))

    def _path(self, number: int) -> Path:
        return self.folder / f"{number:06d}.safetensors"

    def _crops(self, number: int) -> range:
        return range(self.count)[number * CROPS_A_FILE :][:CROPS_A_FILE]

    def _batches(self, number: int) -> list[list[int]]:
        crops = self._crops(number)
        return [
            list(crops[at : at + ENCODED_AT_ONCE]) for at in range(0, len(crops), ENCODED_AT_ONCE)
        ]

    def _held(self, number: int) -> int:
        try:
            with safe_open(self._path(number), "pt") as file:
                return file.get_slice("moments").get_shape()[0]
        except (OSError, SafetensorError):
            return 0

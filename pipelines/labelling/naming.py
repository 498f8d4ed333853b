"""SigLIP 2 names the ground of each patch of an image, from words alone.

Its pooling head is given one patch at a time, so one pass over an image names all of its parts.
It knows fields, woods and water far better than 11 tiles can teach, but its outlines are coarse.
"""

from functools import cached_property
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from changen.common.devices import DTYPES, pick_device, pick_precision
from changen.common.files.storage import write_bytes
from changen.common.tiles import Image
from labelling.scenes import CLASSES

SIGLIP, SIDE, PATCHES, SHARPNESS = "google/siglip2-base-patch16-224", 224, 14, 100
PHRASES = "an aerial photo of {}.", "a satellite image of {}.", "{}"
WORDS = {
    "bareland": ("bare sand", "desert", "bare soil", "bare rock", "a beach"),
    "rangeland": ("grass", "a lawn", "scrubland", "dry grassland", "weeds and bushes"),
    "developed": (
        *("a parking lot", "a paved yard", "concrete pavement", "a dirt yard"),
        *("a construction site", "a sports court"),
    ),
    "road": ("a road", "a street", "a highway", "a railway"),
    "tree": ("trees", "a forest", "tree canopy", "leafless woods"),
    "water": ("water", "a river", "a lake", "the sea", "a pond", "a swimming pool"),
    "agriculture": (
        *("farmland", "crop fields", "a ploughed field", "agricultural fields"),
        *("rice paddies", "a mown meadow"),
    ),
    "building": ("a building", "a roof", "houses", "a warehouse roof"),
}


class Namer:
    """Keeps its answers in a folder, and loads the model only if one is missing."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.device = folder, pick_device("auto")

    def __call__(self, key: str, image: Image) -> Tensor:
        """Each class's probability, (classes, patches, patches)."""
        path = self.folder / f"{key}.bin"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_bytes(path, self._likeness(image).half().cpu().numpy().tobytes())
        likeness = torch.from_numpy(np.fromfile(path, np.float16)).view(-1, PATCHES, PATCHES)
        shares = (SHARPNESS * likeness.float()).softmax(0)
        by_class = shares.split([len(WORDS[name]) for name in CLASSES])
        return torch.stack([one.sum(0) for one in by_class])

    @torch.inference_mode()
    def _likeness(self, image: Image) -> Tensor:
        """Of each word to each patch."""
        vision, words = self._model
        small = cv2.resize(image, (SIDE, SIDE), interpolation=cv2.INTER_AREA)
        pixels = torch.from_numpy(small).permute(2, 0, 1)[None] / 127.5 - 1
        pixels = pixels.to(self.device, vision.post_layernorm.weight.dtype)
        patches, head = vision(pixel_values=pixels).last_hidden_state[0], vision.head
        attention = head.attention
        to_values = attention.in_proj_weight.chunk(3)[2], attention.in_proj_bias.chunk(3)[2]
        pooled = attention.out_proj(F.linear(patches, *to_values))
        pooled = pooled + head.mlp(head.layernorm(pooled))
        return words @ F.normalize(pooled.float(), dim=-1).T

    @cached_property
    def _model(self) -> tuple[Any, Tensor]:
        from transformers import AutoModel, AutoTokenizer

        dtype = DTYPES[pick_precision("auto", self.device)]
        model: Any = AutoModel.from_pretrained(SIGLIP, dtype=dtype).to(self.device).eval()
        texts = [one.format(word) for name in CLASSES for word in WORDS[name] for one in PHRASES]
        tokenizer: Any = AutoTokenizer.from_pretrained(SIGLIP)
        ids = tokenizer(texts, padding="max_length", max_length=64, return_tensors="pt").input_ids
        said = model.text_model(input_ids=ids.to(self.device)).pooler_output.float()
        words = F.normalize(said, dim=-1).unflatten(0, (-1, len(PHRASES))).mean(1)
        return model.vision_model, F.normalize(words, dim=-1)

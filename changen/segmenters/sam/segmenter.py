"""The paper's segmenter: SAM's automatic masks, from a grid of point prompts."""

import threading
from typing import Any

from changen.common.errors import require
from changen.common.tiles import Image, Instances
from changen.segmenters.objects import flatten, whole_objects
from changen.segmenters.sam.checkpoints import Checkpoint
from changen.segmenters.segmenter import Loaded, Segmenter

POINTS_PER_SIDE = 32
BLOCK = 512  # enlarged to SAM's 1,024 px, as the paper's images were
# SAM 2 predicts lower IoUs than SAM does for equally good masks.
SAM_FILTERS = {"min_quality": 0.85, "min_stability": 0.85}
SAM2_FILTERS = {"min_quality": 0.6, "min_stability": 0.75}
IN_A_WORKER = (
    "A data worker found a block that is not cached, and runs SAM on the processor, which is slow. "
    "Run 'changen segment' first, or train with --workers 0."
)
_IN_USE = threading.Lock()  # one image at a time, whatever the number of reading threads


class SamSegmenter(Segmenter):
    """Whole objects, by our fast generator.

    Args:
        chosen: Any of `points_per_side`, `block`, `min_quality` and `min_stability`.
    """

    def __init__(
        self, checkpoint: Checkpoint, chosen: dict[str, Any], device: str, precision: str = "auto"
    ) -> None:
        self.precision = precision
        self.checkpoint, self._generator = checkpoint, Loaded(self._load, device, IN_A_WORKER)
        usual = {"points_per_side": POINTS_PER_SIDE, "block": BLOCK}
        usual |= SAM2_FILTERS if checkpoint.is_sam2 else SAM_FILTERS  # type: ignore[arg-type]
        self.record: dict[str, Any] = {"name": "sam", "version": 2, "sha256": checkpoint.sha256}
        self.record |= {name: chosen.get(name, value) for name, value in usual.items()}
        self.block: int = self.record["block"]

    def __call__(self, image: Image) -> Instances:
        with _IN_USE:
            return whole_objects(self._generator()(image), image.shape[:2])

    def _load(self, device: Any) -> Any:
        from changen.segmenters.sam.generator import MaskGenerator, load_sam

        settings = (self.record[name] for name in ("points_per_side", *SAM_FILTERS))
        return MaskGenerator(load_sam(self.checkpoint, device, self.precision), *settings)


class StockSamSegmenter(SamSegmenter):
    """segment-anything's own generator at its defaults, which were chosen for photographs."""

    def __init__(
        self, checkpoint: Checkpoint, chosen: dict[str, Any], device: str, precision: str = "auto"
    ) -> None:
        self.precision = precision
        require(not checkpoint.is_sam2, "--sam-masks stock needs the first SAM, not SAM 2.")
        self.checkpoint, self.block = checkpoint, 1024
        self._generator = Loaded(self._load, device, IN_A_WORKER)
        points = chosen.get("points_per_side", POINTS_PER_SIDE)
        self.record = {"name": "sam", "points_per_side": points, "sha256": checkpoint.sha256}

    def __call__(self, image: Image) -> Instances:
        with _IN_USE:
            masks = [found["segmentation"] for found in self._generator().generate(image)]
        return flatten(masks, image.shape[:2])

    def _load(self, device: Any) -> Any:
        from segment_anything import SamAutomaticMaskGenerator

        from changen.segmenters.sam.generator import sam_precision
        from changen.segmenters.sam.original import InPrecision, load_original

        model = load_original(self.checkpoint).to(device)
        # The generator hands the decoder's results to NumPy, which lacks bf16.
        model.image_encoder = InPrecision(
            model.image_encoder, sam_precision(self.precision, device)
        )
        return SamAutomaticMaskGenerator(model, self.record["points_per_side"])

"""`changen export-detector --format timm`: a detector's backbone as a folder that timm loads."""

import json
import logging
from pathlib import Path
from typing import Any, NamedTuple

import timm
import torch
from safetensors.torch import save
from torch import Tensor

from changen.common.errors import require
from changen.common.files.storage import holds_files, write_bytes, write_json
from changen.common.model_card import training_record, write_model_card
from changen.detectors.encoders.dinov2 import DINOV2, Dinov2
from changen.detectors.encoders.encoder import Encoder
from changen.detectors.encoders.mit import MIT, MIT_IN_TIMM, mit_name
from changen.detectors.encoders.sam import DESCRIPTION, Sam2Encoder, SamEncoder
from changen.detectors.exporting.settings import ExportDetectorSettings
from changen.detectors.networks.trained import find_detector, load_network

log = logging.getLogger(__name__)

DETAIL_FOLDER = "detail"
CARD = """\
# The backbone of a change detector

changen took this image encoder from a trained change detector. It takes RGB from 0 to 1, less
`mean` and divided by `std`. The layers under `untrained` lie after the last map that the detector
used, and have timm's random weights.

```python
import timm

backbone = timm.create_model("local-dir:FOLDER", pretrained=True, features_only=True)
```

From the hub, the name is `hf-hub:OWNER/NAME`. The licence of the weights that the detector started
from applies too.
"""


class InTimm(NamedTuple):
    architecture: str
    arguments: dict[str, Any]
    weights: dict[str, Tensor]


def export_timm(settings: ExportDetectorSettings) -> None:
    """Of two joined encoders, the second goes into a folder within the first's."""
    out = settings.out
    require(not holds_files(out), f"{out} is not empty. Choose another --out.")
    folder = find_detector(settings.detector)
    config, network = load_network(folder)
    backbone = network.backbone
    if (
        config.fetches_backbone
        or backbone.frozen
        or training_record(folder).get("backbone_pace") == 0
    ):
        log.warning(
            "This detector's backbone was frozen, so it has the weights that it began with."
        )
    if backbone.detail is None:
        _write(backbone, backbone.name, out)
    else:
        _write(backbone, backbone.name.rpartition("+")[0], out)
        _write(backbone.detail, backbone.detail.name, out / DETAIL_FOLDER)
        log.info("The second encoder, %s, is in %s.", backbone.detail.name, out / DETAIL_FOLDER)


def _write(encoder: Encoder, name: str, folder: Path) -> None:
    architecture, arguments, trained = _in_timm(encoder.body, name)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model = timm.create_model(architecture, num_classes=0, **arguments)
    weights = model.state_dict()
    # timm's feature extractors wrap a model, or flatten `stages.0` to `stages_0`.
    places = {key.replace("_", "."): key for key in weights}
    placed = {places[key.removeprefix("model.").replace("_", ".")]: trained[key] for key in trained}
    model.load_state_dict(weights | placed)
    untrained = sorted({key.partition(".")[0] for key in weights.keys() - placed.keys()})
    if untrained:
        log.info("The detector does not use %s of %s, which stay random.", untrained, name)
    scaling = {"mean": encoder.mean.flatten().tolist(), "std": encoder.deviation.flatten().tolist()}
    usual: Any = model.pretrained_cfg
    kept = ("input_size", "fixed_input_size", "interpolation", "first_conv", "classifier")
    described = {key: usual[key] for key in kept if key in usual} | scaling | {"num_classes": 0}
    if side := arguments.get("img_size"):
        described["input_size"] = (3, side, side)
    folder.mkdir(parents=True, exist_ok=True)
    tensors = {key: one.contiguous() for key, one in model.state_dict().items()}
    write_bytes(folder / "model.safetensors", save(tensors))
    write_json(
        folder / "config.json",
        {
            "architecture": architecture.partition(".")[0],
            "num_classes": 0,
            "model_args": arguments,
            "pretrained_cfg": described,
        },
    )
    facts = {"backbone": name, **scaling, "untrained": untrained}
    write_model_card(folder, "image-feature-extraction", CARD, facts, library="timm")


def _in_timm(body: Any, name: str) -> InTimm:
    if isinstance(body, Dinov2):
        architecture = DINOV2[name.lower().removeprefix("facebook/")]
        arguments = {"dynamic_img_size": True, "depth": len(body.model.blocks)}
        return InTimm(architecture, arguments, body.model.state_dict())
    if isinstance(body, SamEncoder):
        return _sam_in_timm(body.image_encoder)
    if isinstance(body, Sam2Encoder):
        sizes = json.loads(body.get_buffer(DESCRIPTION).numpy().tobytes())
        return InTimm("sam2_hiera_tiny", sizes, body.trunk.state_dict())
    if mit := mit_name(name):
        return InTimm(MIT_IN_TIMM, MIT[mit], body.state_dict())
    return InTimm(name, {}, body.state_dict())


def _sam_in_timm(encoder: Any) -> InTimm:
    blocks, width = encoder.blocks, encoder.pos_embed.shape[-1]
    sizes = {
        "img_size": encoder.img_size,
        "patch_size": encoder.patch_embed.proj.stride[0],
        "embed_dim": width,
        "depth": len(blocks),
        "num_heads": blocks[0].attn.num_heads,
        "mlp_ratio": blocks[0].mlp.lin1.out_features / width,
        "neck_chans": encoder.neck[0].out_channels,
        "window_size": max(block.window_size for block in blocks),
        "global_attn_indexes": [at for at, block in enumerate(blocks) if not block.window_size],
    }
    weights = {key.replace("mlp.lin", "mlp.fc"): one for key, one in encoder.state_dict().items()}
    return InTimm("samvit_base_patch16", sizes, weights)

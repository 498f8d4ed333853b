"""`changen export-detector --format onnx`: one file that maps a scene as `detect` does."""

import io
import json
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import onnx
import onnx.compose
import onnx.inliner
import onnx.parser
import onnxruntime
import torch
import torch.nn.functional as F
from google.protobuf.message import DecodeError
from onnxscript import opset18
from torch import Tensor, nn

from changen import __version__
from changen.common.errors import ChangenError, first_line, require
from changen.common.files.ownership import SOFTWARE, require_replaceable
from changen.common.files.storage import write_bytes
from changen.detectors.detector import SURE
from changen.detectors.exporting.module import ChangeDetector, load_detector
from changen.detectors.exporting.settings import ExportDetectorSettings
from changen.detectors.networks.trained import class_ids
from changen.detectors.windows import Mapper

log = logging.getLogger(__name__)

SCENE = Path(__file__).with_name("scene.onnxtxt")
OPSET = 18
LARGEST_GRAPH_BYTES = 2_000_000_000  # protobuf's limit
# Tracing takes a size of 1, or two equal sizes, for a rule. Neither side is a whole stride.
TRACED_SIZE, CHECKED_SIZE = (133, 170), (75, 32)
TOLERANCE = 0.02  # in logits


def export_onnx(settings: ExportDetectorSettings) -> None:
    require_replaceable(settings.out, _is_ours)
    detector = load_detector(settings.detector, settings.views)
    settings.out.parent.mkdir(parents=True, exist_ok=True)
    facts = {"classes": detector.classes, "gsd": detector.gsd, "views": detector.views}
    if settings.network_only:
        model = batch_graph(detector)
    else:
        windows = Mapper(settings.tile, settings.overlap, (detector.tile, detector.overlap))
        sure = detector.sure_pixels if settings.sure_pixels is None else settings.sure_pixels
        mapping = {"tile": windows.tile, "overlap": windows.overlap, "sure_pixels": sure}
        model, facts = scene_graph(window_graph(detector, windows.tile), **mapping), facts | mapping
        if not detector.classes:
            model.graph.output.pop()
    model.producer_name, model.producer_version = SOFTWARE, __version__
    onnx.helper.set_model_props(model, {name: json.dumps(one) for name, one in facts.items()})
    write_bytes(settings.out, model.SerializeToString())


def scene_graph(
    window: onnx.ModelProto, tile: int, overlap: int, sure_pixels: int
) -> onnx.ModelProto:
    """Runs `window`, a graph with the input and outputs of `Window`, over a scene of any size."""
    text = Template(SCENE.read_text()).substitute(
        opset=OPSET, tile=tile, stride=tile - overlap, sure=SURE, sure_pixels=sure_pixels
    )
    scene = onnx.inliner.inline_local_functions(onnx.parser.parse_model(text))
    [loop] = (node for node in scene.graph.node if node.op_type == "Loop")
    body, network = loop.attribute[0].g, onnx.compose.add_prefix_graph(window.graph, "network/")
    nodes = []
    for node in body.node:
        if node.op_type != "Network":
            nodes.append(node)
            continue
        nodes.append(_alias(node.input[0], network.input[0].name))
        nodes += network.node
        nodes += map(_alias, (one.name for one in network.output), node.output)
    body.ClearField("node")
    body.node.extend(nodes)
    body.initializer.extend(network.initializer)
    scene.ClearField("opset_import")
    scene.opset_import.extend(window.opset_import)
    return scene


def _alias(name: str, other_name: str) -> onnx.NodeProto:
    return onnx.helper.make_node("Identity", [name], [other_name])


def _is_ours(path: Path) -> bool:
    try:
        return onnx.load_model_from_string(path.read_bytes()).producer_name == SOFTWARE
    except DecodeError:
        return False


class NotTraceable(ChangenError):
    """The network has no graph that holds for every size."""


class Window(nn.Module):
    """From (2 dates, height, width, 3) to the change's logits and each date's class ids.

    With `fixed`, a window is padded to that side, so the network sees one size alone.
    """

    def __init__(self, detector: ChangeDetector, fixed: int | None = None) -> None:
        super().__init__()
        self.detector, self.fixed = detector, fixed

    def forward(self, pair: Tensor) -> tuple[Tensor, Tensor]:
        height, width = pair.shape[1:3]
        images = pair.permute(0, 3, 1, 2).float()
        if self.fixed:
            images = F.pad(images, (0, self.fixed - width, 0, self.fixed - height), "replicate")
        found = self.detector(images[None])
        change, classes = (
            None if maps is None else maps[0].narrow(-2, 0, height).narrow(-1, 0, width)
            for maps in found
        )
        assert change is not None
        ids = torch.zeros_like(pair[..., 0]) if classes is None else class_ids(classes).byte()
        return change[0], ids


class Batch(nn.Module):
    """The detector, without an output that is `None`."""

    def __init__(self, detector: ChangeDetector) -> None:
        super().__init__()
        self.detector = detector

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        return tuple(maps for maps in self.detector(images) if maps is not None)


def window_graph(detector: ChangeDetector, tile: int) -> onnx.ModelProto:
    """For windows of up to `tile` a side."""

    def traced(fixed: int | None) -> onnx.ModelProto:
        small = [np.minimum(size, tile - 1).tolist() for size in (TRACED_SIZE, CHECKED_SIZE)]
        sizes = (small[0] if fixed else TRACED_SIZE, small[1], (tile, tile))
        pairs = [_noise((2, *size, 3)) for size in sizes]
        return _traced(Window(detector, fixed), pairs, {1: "h", 2: "w"}, ["pair", "logits", "ids"])

    if not _is_swin(detector):
        with suppress(NotTraceable):
            return traced(None)
    log.warning(
        "This backbone is traced at one size alone. The graph pads an image that is narrower "
        "than %d px, and only then differs from detect.",
        tile,
    )
    return traced(tile)


def batch_graph(detector: ChangeDetector) -> onnx.ModelProto:
    require(not _is_swin(detector), "Swin has no graph for every size. Leave out --network-only.")
    shapes = [(2, 2, 3, *TRACED_SIZE), (1, 2, 3, *CHECKED_SIZE), (1, 2, 3, 224, 256)]
    names = ["images", "change", *(["classes"] if detector.classes else [])]
    axes = {0: "batch", 3: "height", 4: "width"}
    try:
        return _traced(Batch(detector), [_noise(one).float() for one in shapes], axes, names)
    except NotTraceable as error:
        raise ChangenError(
            f"{error}\nTry it without --network-only, which can do with one size."
        ) from error


def _is_swin(detector: nn.Module) -> bool:
    """It shifts its windows by masks, which take minutes to trace for every size."""
    return any(hasattr(layer, "shift_size") for layer in detector.modules())


def _traced(
    module: nn.Module, examples: Sequence[Tensor], axes: dict[int, str], names: list[str]
) -> onnx.ModelProto:
    """Traces the first example, and checks the others. `names` are the input's and the outputs'."""
    weights = sum(one.nbytes for one in module.state_dict().values())
    require(
        weights < LARGEST_GRAPH_BYTES,
        f"This detector has {weights / 1e9:.1f} GB of weights, and an ONNX file holds 2.",
    )
    try:
        with _quietly(), torch.no_grad():
            free = (dict.fromkeys(axes, torch.export.Dim.DYNAMIC),)
            program = torch.export.export(module.eval(), (examples[0],), dynamic_shapes=free)
            exported = torch.onnx.export(
                program,
                input_names=names[:1],
                output_names=names[1:],
                dynamic_shapes=(axes,),
                opset_version=OPSET,
                custom_translation_table={torch.ops.aten.mul.Scalar: _times},
                verbose=False,
            )
            assert exported is not None
            model = exported.model_proto
            _require_alike(model, module, examples[1:])
    except Exception as error:  # the exporter's and the runtime's errors share no base class
        raise NotTraceable(
            f"This detector cannot be made into an ONNX graph: {first_line(error)}"
        ) from error
    for node in model.graph.node:
        del node.metadata_props[:]  # tracebacks, with the paths of this machine
    del model.graph.metadata_props[:]
    return model


def _times(values: Any, factor: Any) -> Any:
    """The exporter's own cannot multiply by a number that depends on the size, as SAM does."""
    return opset18.Mul(values, opset18.CastLike(factor, values))


def _require_alike(model: onnx.ModelProto, module: nn.Module, examples: Sequence[Tensor]) -> None:
    """A branch on a size leaves no trace in a graph, which is then wrong at other sizes."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, torch.get_num_threads()
    session = onnxruntime.InferenceSession(
        model.SerializeToString(), options, providers=["CPUExecutionProvider"]
    )
    for example in examples:
        theirs = session.run(None, {model.graph.input[0].name: example.numpy()})[0]
        ours = module(example)[0].numpy()
        require(
            theirs.shape == ours.shape and np.allclose(theirs, ours, rtol=1e-3, atol=TOLERANCE),
            f"onnxruntime and PyTorch disagree on an input of {tuple(example.shape)}.",
        )


def _noise(shape: tuple[int, ...]) -> Tensor:
    return torch.randint(256, shape, dtype=torch.uint8, generator=torch.Generator().manual_seed(0))


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporter reports each step, and prints whole graphs when it fails."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)

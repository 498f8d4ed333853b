"""`changen export-detector --format onnx`: one file that maps a scene as `detect` does."""

import json
from pathlib import Path
from string import Template

import onnx
import onnx.compose
import onnx.inliner
import onnx.parser
from google.protobuf.message import DecodeError

from changen import __version__
from changen.common.files.ownership import SOFTWARE, require_replaceable
from changen.common.files.storage import write_bytes
from changen.detectors.exporting.module import load_detector
from changen.detectors.exporting.onnx_network import OPSET, batch_graph, window_graph
from changen.detectors.exporting.settings import ExportDetectorSettings
from changen.detectors.sure_areas import SURE
from changen.detectors.windows import Mapper

SCENE = Path(__file__).with_name("scene.onnxtxt")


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

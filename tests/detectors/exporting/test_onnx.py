import json

import numpy as np
import onnx
import onnx.parser
import onnxruntime
import pytest
import torch
from builders import PROJECT, change_pair
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import changen as api
from changen.detectors.detector import Detector, Prediction, only_sure_areas
from changen.detectors.exporting import onnx_graph
from changen.detectors.exporting.module import ChangeLogits
from changen.detectors.exporting.onnx_graph import scene_graph
from changen.detectors.networks.trained import TrainedDetector
from changen.detectors.windows import WindowMapper
from changen.imagery.dates.two_dates import TwoDates

# Its logit depends on the pixel and on its whole window, so a misplaced window shows.
STAND_IN = """
<ir_version: 10, opset_import: ["": 18]>
window (uint8[2, h, w, 3] pair) => (float[h, w] logits, uint8[2, h, w] ids)
  <int64 zero = {0}, float scale = {20.0}> {
  ids = Gather <axis = 3> (pair, zero)
  first = Gather(ids, zero)
  red = Cast <to = 1> (first)
  highest = ReduceMax(red)
  lowest = ReduceMin(red)
  middle = Mean(highest, lowest)
  centred = Sub(red, middle)
  logits = Div(centred, scale)
}"""


class StandIn(Detector):
    classes, tile, overlap = ("a", "b"), 40, 9

    def predict(self, before, after):
        red = before[..., 0].astype(np.float32)
        logits = (red - (red.max() + red.min()) / 2) / 20
        ids = np.stack([before[..., 0], after[..., 0]])
        return only_sure_areas(Prediction((logits > 0).view(np.uint8), ids, expit(logits)), 6)


def session_of(model):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(model.SerializeToString(), options)


@pytest.fixture(scope="module")
def stand_in():
    return session_of(scene_graph(onnx.parser.parse_model(STAND_IN), 40, 9, 6))


@given(height=st.integers(16, 130), width=st.integers(16, 130))
def test_the_graphs_windows_and_sure_areas_are_detects(stand_in, height, width):
    generator = np.random.default_rng([height, width])
    # Noise makes winding areas, and the slope gives each window another middle.
    slope = np.add.outer(np.arange(height), np.arange(width))[..., None] // 3
    before, after = (generator.integers(9, 150, (2, height, width, 3)) + slope).astype(np.uint8)
    change, probability, classes = stand_in.run(None, {"before": before, "after": after})
    for piece in WindowMapper(StandIn(), None, None)(TwoDates(before, after, None)):
        kept = piece.frame.kept.slices
        assert np.array_equal(change[kept], piece.prediction.change)
        assert np.allclose(probability[kept], piece.prediction.probability, atol=1e-5)
    assert np.array_equal(classes, [before[..., 0], after[..., 0]])


def test_onnxruntime_gives_detects_map_at_any_size(saved_detector, changen, tmp_path):
    folder, out = saved_detector(sure_pixels=20), tmp_path / "new/detector.onnx"
    assert changen("export-detector", folder, "--format", "onnx", "--out", out).err == ""
    model = onnx.load(out)
    onnx.checker.check_model(model)
    facts = {one.key: json.loads(one.value) for one in model.metadata_props}
    assert (facts["classes"], facts["sure_pixels"]) == (["land", "house", "pond"], 20)
    assert str(PROJECT).encode() not in out.read_bytes()
    session, dropped = session_of(model), 0
    for size in ((61, 50), (150, 203)):
        before, after, _ = change_pair(1, *size)
        [theirs] = session.run(["change"], {"before": before, "after": after})
        usual = {"detector": folder, "register": "off", "precision": "fp32"}
        ours = api.detect(before, after, **usual).change
        assert 0.01 < ours.mean() < 0.99
        assert (theirs == ours).mean() >= 0.999
        dropped += api.detect(before, after, **usual, sure_pixels=0).change.sum() - ours.sum()
    assert dropped > 20


@pytest.mark.parametrize(
    "form",
    [
        {"arch": "contrast", "members": 2, "classless_members": 1, "classes": ("a", "b", "c")},
        {"arch": "contrast", "classes": ()},
        {"arch": "unet", "classes": ("a", "b")},
    ],
    ids=["an ensemble", "contrast without classes", "unet"],
)
@pytest.mark.usefixtures("plain_backbone")
def test_the_bundled_architectures_have_graphs(saved_detector, changen, tmp_path, form):
    folder, out = saved_detector(**form, views=1), tmp_path / "detector.onnx"
    assert changen("export-detector", folder, "--out", out).err == ""
    session, detector = session_of(onnx.load(out)), TrainedDetector(folder, "cpu", "fp32")
    for size in ((20, 25), (61, 50)):
        before, after = (date[: size[0], : size[1]] for date in change_pair(1, 64, 64)[:2])
        _, probability, *classes = session.run(None, {"before": before, "after": after})
        ours = detector.predict(before, after)
        assert np.ptp(ours.probability) > 0.002
        assert np.allclose(probability, ours.probability, atol=1e-4)
        assert len(classes) == bool(form["classes"])
        assert all((one == ours.classes).mean() >= 0.999 for one in classes)


@pytest.mark.parametrize("form", [{"arch": "contrast", "members": 2}, {"arch": "changestar"}])
@pytest.mark.usefixtures("plain_backbone")
def test_a_network_alone_takes_any_batch(saved_detector, form):
    detector = api.load_detector(saved_detector(**form))
    images = np.random.default_rng(0).integers(256, size=(3, 2, 3, 40, 70)).astype(np.float32)
    found = session_of(onnx_graph.batch_graph(detector)).run(None, {"images": images})
    for theirs, ours in zip(found, detector(torch.from_numpy(images)), strict=True):
        assert np.allclose(theirs, ours.detach().numpy(), atol=1e-3)


class Branching(torch.nn.Module):
    """A network whose trace holds for the larger sizes alone."""

    classes = ()

    def forward(self, images):
        change = images[:, 0, :1]
        return ChangeLogits(change if images.shape[-1] > 40 else -change, None)


def test_a_network_that_branches_on_the_size_is_traced_at_one(caplog):
    session = session_of(onnx_graph.window_graph(Branching(), 48))
    pair = np.full((2, 20, 30, 3), 7, np.uint8)
    assert np.array_equal(session.run(None, {"pair": pair})[0], pair[0, ..., 0])
    assert "one size alone" in caplog.text
    with pytest.raises(api.ChangenError, match="without --network-only"):
        onnx_graph.batch_graph(Branching())


def test_the_network_alone_takes_any_batch():
    class Plain(Branching):
        def forward(self, images):
            return ChangeLogits(images[:, 1, :1] - images[:, 0, :1], None)

    session = session_of(onnx_graph.batch_graph(Plain()))
    assert session.get_inputs()[0].shape == ["batch", 2, 3, "height", "width"]
    images = np.random.default_rng(0).random((3, 2, 3, 9, 8), np.float32)
    [change] = session.run(["change"], {"images": images})
    assert np.allclose(change, images[:, 1, :1] - images[:, 0, :1])


def test_mistakes_are_named_and_nothing_is_replaced(saved_detector, changen, tmp_path, monkeypatch):
    out = tmp_path / "mine.onnx"
    export = ("export-detector", saved_detector(), "--out", out)
    for theirs in (b"notes", onnx.parser.parse_model(STAND_IN).SerializeToString()):
        out.write_bytes(theirs)
        assert "Choose another name" in changen(*export, code=2).err
        assert out.read_bytes() == theirs
    assert "--format onnx" in changen(*export, "--format", "timm", "--views", 1, code=2).err
    assert "--network-only" in changen(*export, "--network-only", "--tile", 64, code=2).err
    monkeypatch.setattr("changen.common.errors.find_spec", lambda name: None)
    assert "pip install '.[onnx]'" in changen(*export, code=2).err

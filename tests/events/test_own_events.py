"""Events that users write, and CONTRIBUTING's steps for building one in."""

import re
from dataclasses import dataclass

import numpy as np
import pytest
from builders import PROJECT, assert_exact_labels, manifest, read_samples, scene

import changen as package
from changen import ChangenError, Effect, Event, EventSimulator, Guide
from changen.events import built_in
from changen.synthesis import recipes, settings


@dataclass
class Stamp(Event):
    side: int = 20
    name = "stamp"

    def __call__(self, site, generator):
        mask = site.mask.copy()
        mask[: self.side, : self.side] = 1
        return Effect(mask, 1)


def example(page, word, names):
    blocks = re.findall(r"```python\n(.*?)```", (PROJECT / page).read_text(), re.DOTALL)
    exec(next(block for block in blocks if word in block), names)
    return names


@pytest.fixture
def make(source, model, tmp_path):
    def run(events, n=4, **others):
        usual = {"source": source, "model": model, "size": 64, "shard_size": 4, "batch_size": 2}
        package.synthesize(events=events, n=n, out=tmp_path / "out", **usual | others)
        return read_samples(tmp_path / "out")

    return run


def test_contributings_event_and_recipe_work_as_it_says(synth, tmp_path, monkeypatch):
    extend = example("CONTRIBUTING.md", "class Extend", {})["Extend"]
    monkeypatch.setattr(built_in, "BUILT_IN", (*built_in.BUILT_IN, extend))
    synth(tmp_path / "extended", "--events", "extend")
    for sample in read_samples(tmp_path / "extended"):
        assert_exact_labels(sample)
        assert sample["json"]["extended"] == 1
        assert (sample["t2_mask.png"] > sample["t1_mask.png"]).any()
    monkeypatch.setitem(recipes.RECIPES, "demolition", {})
    example("CONTRIBUTING.md", "demolition", {"RECIPES": settings.RECIPES})
    synth(tmp_path / "gone", "--recipe", "demolition")
    assert manifest(tmp_path / "gone")["settings"]["events"] == ["remove"]


def test_an_own_event_is_counted_in_every_sample_and_recorded(make, tmp_path):
    samples = make(["remove", Stamp()], n=8)
    assert {sample["json"]["stamp"] for sample in samples} == {0, 1}
    for sample in samples:
        assert_exact_labels(sample)
    assert package.verify(tmp_path / "out").ok
    assert len(make([Stamp(), "remove"], n=10)) == 10

    class Rewritten(Stamp):
        def __call__(self, site, generator):
            return Effect(site.mask, 0)

    for other in (Stamp(side=21), Rewritten()):
        with pytest.raises(ChangenError, match="event stamp"):
            make(["remove", other], n=12)


def test_a_guide_is_what_the_later_date_keeps_to(make):
    class Snow(Event):
        name, share, donors = "snow", 1.0, 2

        def __call__(self, site, generator):
            assert len(site.donors) == 2
            cover = np.zeros(site.mask.shape, np.float32)
            cover[:32] = 1
            return Effect(site.mask, 1, Guide(np.full_like(site.image, 250), cover, cover < 0))

    for sample in make([Snow()], method="inpaint", model=None, recipe="paper"):
        assert (sample["t2.png"][:32] == 250).all()
        assert np.array_equal(sample["t2.png"][32:], sample["t1.png"][32:])
        assert not sample["change.png"].any()


def test_an_event_cannot_touch_what_is_ignored():
    mask = scene()[1]
    mask[:8] = 255
    outcome = EventSimulator(events=[Stamp()])(mask, np.random.default_rng(0))
    assert np.array_equal(outcome.mask == 255, mask == 255)
    assert np.array_equal(outcome.change, np.where(mask == 255, 255, outcome.mask != mask))
    assert outcome.counts == {"stamp": 1}


def returning(result, **attributes):
    members = {"name": "odd", "__call__": lambda self, site, _: result(site)} | attributes
    return type("Odd", (Event,), members)()


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (Stamp, "instance of changen.Event"),
        (returning(None, name="remove"), "Two events are named"),
        (returning(None, name="No Name"), "needs a name"),
        (returning(None, counter="index"), "another counter"),
        (returning(None, on_contours=True), "works on contours"),
        (returning(None, table=object()), "cannot be recorded"),
        (returning(lambda site: site.mask), "must be a changen.Effect"),
        (returning(lambda site: Effect(site.mask[:9], 1)), "and the tile"),
        (returning(lambda site: Effect(site.mask * 0 + 7, 1)), "holds 7"),
        (returning(lambda site: Effect(site.mask, 1, Guide(*[site.mask] * 3))), "float32 cover"),
    ],
)
def test_a_faulty_event_is_named_and_leaves_no_shard(make, tmp_path, event, cause):
    with pytest.raises(ChangenError, match=cause):
        make([event])
    assert not list(tmp_path.glob("out/*.tar"))

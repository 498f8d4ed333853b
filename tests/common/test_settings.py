import pytest
from builders import PROJECT
from hypothesis import given
from hypothesis import strategies as st

from changen import ChangenError
from changen.common.files.typed_text import parse_count
from changen.synthesis.settings import SynthSettings
from changen.training.detector.run import settle
from changen.training.detector.settings import DetectorSettings
from changen.training.generator.settings import TrainSettings

CLEAN = """\
source: Données
n: 1200000
guidance_ratio: 0.5
events: [create, remove]
image_format: jpg
"""


def read(tmp_path, text, encoding="utf-8", **flags):
    (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
    return SynthSettings.gather(tmp_path / "c.yaml", flags)


@pytest.mark.parametrize(
    "text", ["1.2M", "1,2m", "1200k", "1_200_000", "1,200,000", "1.200.000", "1.2e6"]
)
def test_counts(text):
    assert parse_count(text) == 1_200_000


@given(st.integers(0, 10**9))
def test_counts_survive_grouping(count):
    assert parse_count(f"{count:,}") == parse_count(f"{count:_}") == count


@pytest.mark.parametrize(
    "text", ["", "many", "-3", "1.5", "1.000", "1,200k", "12,34", "1e999", "nan", "1_.5_"]
)
def test_bad_counts(text):
    with pytest.raises(ChangenError):
        parse_count(text)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN, "utf-16"),
        (CLEAN, "utf-16-le"),
        (CLEAN.replace("\n", "\r\n"), "utf-8"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        (CLEAN.replace(": ", ":\t"), "utf-8"),
        (CLEAN.upper().replace("DONNÉES", "Données").replace("_", "-"), "utf-8"),
        (CLEAN.replace("0.5", "0,5").replace("[create, remove]", "create; remove"), "utf-8"),
        ("My second run\n" + CLEAN, "utf-8"),
    ],
)
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == SynthSettings(
        source="Données",
        n=1_200_000,
        guidance_ratio=0.5,
        events=("create", "remove"),
        image_format="jpg",
    )


def test_a_code_page_is_not_guessed_at(tmp_path):
    with pytest.raises(ChangenError, match=r"not Unicode text.*Save it as UTF-8"):
        read(tmp_path, CLEAN, "cp1252")


def test_flags_override_the_file(tmp_path):
    settings = read(tmp_path, CLEAN, n="15k", size=None)
    assert (settings.n, settings.guidance_ratio) == (15_000, 0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "sed: 3", "c.yaml: unknown key 'sed'. Did you mean 'seed'"),
        (CLEAN + "N: 3", "c.yaml, line 6: 'n' is given twice"),
        (CLEAN + "size: big", "c.yaml: size: 'big' is not a count"),
        (CLEAN + "size: [128, 256]", "c.yaml: size takes a single value"),
        (CLEAN + "steps: [1, 200]", "c.yaml: steps takes a single value"),
        (CLEAN + "size: [", "c.yaml, line 6"),
        ("seed 3\n" + CLEAN, "c.yaml, line"),
        ("- a\n- b", "c.yaml must hold"),
        ("n: 3", "--source is needed"),
        ("#" * 2**21, "larger than the limit"),
    ],
    ids=range(10),
)
def test_mistakes_are_named(tmp_path, text, message):
    with pytest.raises(ChangenError, match=message):
        read(tmp_path, text)


def test_the_papers_detector_recipe_reads(tmp_path):
    flags = {"data": tmp_path, "out": tmp_path}
    chosen = DetectorSettings.gather(PROJECT / "configs/detector-paper.yaml", flags)
    assert chosen.learning_rate_at(0) == 1e-4
    named = settle(DetectorSettings(recipe="paper", width=96, **flags), ())
    assert named.model_dump() == settle(chosen, ()).model_dump()


def test_the_recipes_in_configs_are_the_presets_defaults():
    def settings(name, **flags):
        config = name and PROJECT / "configs" / f"{name}.yaml"
        return TrainSettings.gather(config, {"source": "s", "out": "o"} | flags)

    assert settings("paper") == settings(
        None, preset="b", checkpoint_every=5000, preview_every=5000
    )
    bundled = settings("tiny")
    length = {
        name: getattr(bundled, name)
        for name in ("steps", "cooldown_start", "cooldown_steps", "cache_mb")
    }
    network = {"latent_channels": 8, "fills_holes": False, "detail_width": 0}
    assert bundled == settings(None, **length, **network)

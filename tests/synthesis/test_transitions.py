import numpy as np
import pytest

from changen import ChangenError
from changen.synthesis.transitions import read_transitions

CLASSES = ("bare_land", "water", "forêt")
MATRIX = "from,bare_land,water,forêt\nbare_land,0,0.25,0.75\nwater,1,,\n"


def read(tmp_path, name, text, encoding="utf-8"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return read_transitions(tmp_path / name, CLASSES)


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("t.csv", MATRIX, "utf-8-sig"),
        ("t.CSV", MATRIX.upper().replace("\n", "\r\n"), "utf-8"),
        ("t.csv", "Rules, 2024\n\n" + MATRIX.replace(",", ";").replace(".", ","), "utf-16"),
        ("t.csv", "Rules, second draft\n" + MATRIX, "utf-8"),
        ("t.csv", f"{MATRIX}Total,1,0.25,0.75\n", "utf-8"),
        ("t.csv", "from,bare_land,water,forêt,sum\nbare_land,,1,3,4\nwater,5,,,5\n", "utf-8"),
        (
            "t.txt",
            "from|to|odds\nbare_land|water|1\nbare_land|forêt|3\nwater|bare_land|1",
            "utf-8",
        ),
        ("t.txt", MATRIX.replace(",", "\t").replace("from", ""), "utf-8"),
        (
            "t.csv",
            "from,to,odds\nBare land,water,25%\nbare land,forêt,75%\nwater,bare-land,2\n",
            "utf-8",
        ),
        ("t.csv", "bare_land;water;1\nbare_land;forêt;3\nwater;bare_land;1\n", "utf-8"),
        (
            "t.csv",
            "odds,to,from,note\n1,water,bare_land,rare\n3,forêt,bare_land,\n1,bare_land,water\n",
            "utf-8",
        ),
        ("t.csv", "note,water,,forêt,bare_land\nrare,1,bare_land,3\n,,water,,1\n", "utf-8"),
        ("t.yaml", "bare_land: {water: 1, forêt: 3}\nwater: [bare_land]\n", "utf-8"),
        ("t.yaml", "Rules\nBare Land:\n  Water: 0,25\n  Forêt: 0,75\nWater: bare land\n", "utf-16"),
    ],
)
def test_the_same_rules_in_any_form(tmp_path, name, text, encoding):
    assert np.array_equal(
        read(tmp_path, name, text, encoding), [[0, 0.25, 0.75], [1, 0, 0], [0, 0, 0]]
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "t.csv",
            MATRIX.replace("water,1", "watr,1"),
            "unknown class 'watr'. Did you mean 'water'",
        ),
        ("t.csv", MATRIX.replace("0.25", "-1"), "negative"),
        ("t.csv", MATRIX.replace("0.25", "often"), "bare_land to water: 'often' is not a number"),
        ("t.csv", MATRIX.replace(".", ","), "too many cells"),
        ("t.csv", MATRIX.replace(",,", ",0,0") + "water,0,0,1\n", "given twice"),
        ("t.csv", "from,to,odds\nwater,forêt,\n", "has no odds"),
        ("t.csv", "", "no table"),
        ("t.csv", MATRIX.replace("1,,", "2,0,"), "water to forêt has no odds"),
        ("t.csv", MATRIX.replace("0.25", ""), "bare_land to water has no odds"),
        ("t.yaml", "water:\n  forêt:\n  bare_land: 1", "water to forêt has no odds"),
        ("t.yaml", "water: [water]", "lets no class turn"),
        ("t.yaml", "water: {bare_land: 0,5}", "decimal point"),
        ("t.yaml", "- water", "must hold"),
    ],
)
def test_mistakes_name_the_file_and_cause(tmp_path, name, text, message):
    with pytest.raises(ChangenError, match=f"{name}.*{message}"):
        read(tmp_path, name, text)

import pytest
from gis import write

from changen import ChangenError
from changen.imagery.labels.class_list import read_class_file
from changen.imagery.labels.legend import Legend

TABLE = "class_id,name,r,g,b\n1,roof,220,30,9\n0,ground,6,18,60\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("c.csv", TABLE),
        ("c.csv", TABLE.replace("220", "2.2E+02").replace("roof", '"roof\n"')),
        ("c.csv", "B;G;R;Name;Pixel Value\n9;30;220;roof;1,0\n60;18;6;ground;0,0\n"),
        ("c.csv", TABLE.replace("\n1,", "\n1.0,").replace("\n0,", "\n0.0,")),
        ("c.csv", f"{TABLE},Total,226,48,69\n"),
        ("c.csv", "index,value,label,color\n0,1,roof,#DC1E09\n1,0,ground,06123c"),
        ("c.csv", 'class,name,rgb,note\n1,"roof","(220, 30, 9)","flat, or not"\n0,ground,6 18 60,'),
        ("c.txt", "id | name | colour\n1 | roof | #DC1E09\n0 | ground | #06123C"),
        ("c.txt", "- ground #06123C\n- roof #DC1E09\n"),
        (
            "c.json",
            '[{"color": [220, 30, 9], "id": 1, "name": "roof"}, '
            '{"name": "ground", "id": 0, "color": [6, 18, 60]}]',
        ),
        ("c.yaml", "roof: {b: 9, g: 30, r: 220, id: 1}\nground: {id: 0, color: '#06123C'}"),
    ],
)
def test_columns_are_read_by_their_headings(tmp_path, name, text):
    assert read_class_file(write(tmp_path / name, text)) == Legend(
        ("ground", "roof"), (0x06123C, 0xDC1E09)
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("c.csv", TABLE.replace("roof", ""), "has no name"),
        ("c.json", '["ground", "", "road"]', "cannot read the class"),
        ("c.csv", TABLE.replace("1,roof", ",roof"), "needs an id"),
        ("c.csv", TABLE.replace("1,roof", "1.5,roof"), "not '1.5'"),
        ("c.csv", TABLE.replace("220,", ","), "red, green and blue"),
        ("c.csv", TABLE.replace("class_id", "key"), "head it 'id'"),
        ("c.csv", TABLE + "2,road,1,2,3,4", "more cells"),
    ],
)
def test_what_is_missing_or_unclear_is_named(tmp_path, name, text, message):
    with pytest.raises(ChangenError, match=f"{name}.*{message}"):
        read_class_file(write(tmp_path / name, text))

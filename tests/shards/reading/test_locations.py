import os

import pytest

from changen import ChangenError, load_shards


def test_backslashes_in_a_pattern_are_kept(synth, tmp_path):
    folder = tmp_path / "data\\new set"  # two folders on Windows, and one name elsewhere
    synth(folder)
    assert len(load_shards(f"{folder}{os.sep}{{000000..000001}}.tar")) == 6
    assert len(load_shards(f"{folder}{os.sep}*1.tar")) == 2


@pytest.mark.parametrize("place", [r"C:\pairs\000000.tar", "C://pairs/000000.tar", "a{b.tar"])
def test_a_missing_shard_is_named_as_it_was_typed(place):
    with pytest.raises(ChangenError) as raised:
        load_shards(place)
    assert str(raised.value) == f"{place} does not exist."

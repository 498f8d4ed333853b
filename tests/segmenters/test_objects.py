import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from student.crops import targets

from changen.segmenters.objects import MOST_OBJECTS, tidied, whole_objects
from changen.segmenters.student.segmenter import group

SHAPE = (256, 256)


def box(top, left, height, width):
    mask = np.zeros(SHAPE, bool)
    mask[top : top + height, left : left + width] = True
    return mask


def test_a_roof_keeps_its_faces_and_stands_on_its_field():
    field, roof, face = box(0, 0, 200, 200), box(20, 20, 30, 30), box(20, 20, 15, 30)
    orders = itertools.permutations([field, roof, face, roof])
    first, *others = (whole_objects(order, SHAPE) for order in orders)
    assert all(np.array_equal(first, other) for other in others)
    assert (first[100, 100], first[25, 30], first[45, 30], first[220, 220]) == (1, 2, 2, 0)


def test_specks_go_and_holes_close_but_a_ring_road_stays_open():
    roof = box(10, 10, 30, 30) & ~box(20, 20, 3, 3) | box(100, 10, 4, 4)
    ring = box(100, 100, 100, 100) & ~box(106, 106, 88, 88)
    ids = whole_objects([roof, ring, box(5, 200, 4, 4), box(0, 0, 0, 0)], SHAPE)
    assert (ids[21, 21], ids[102, 12], ids[103, 150], ids[150, 150], ids.max()) == (2, 0, 1, 0, 2)
    assert not whole_objects([], SHAPE).any()


def test_only_the_largest_objects_of_a_crowded_block_stay():
    ids = np.kron(np.arange(1, 1025, dtype=np.uint16).reshape(32, 32), np.ones((16, 16), np.uint16))
    ids[480:, 480:] = 2000
    kept = tidied(ids)
    assert (kept.max(), kept[500, 500]) == (MOST_OBJECTS, 1)


@given(st.lists(st.tuples(st.integers(8, 30), st.integers(8, 30)), min_size=1, max_size=6))
def test_grouping_undoes_the_students_targets_even_for_terraced_houses(sizes):
    ids, left = np.zeros((64, 200), np.uint16), 3
    for number, (height, width) in enumerate(sizes, 1):
        ids[5 : 5 + height, left : left + width] = number
        left += width
    found = group(targets(ids)[:7])
    assert len(set(zip(ids.ravel(), found.ravel(), strict=True))) == len(sizes) + 1
    assert found.max() == len(sizes)

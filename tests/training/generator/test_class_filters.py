import torch

from changen.training.generator.new_model import inherited_filters

LEARNED = torch.tensor([[1.0, 2.0, 4.0, 8.0, 16.0]])
KNOWN = ("unknown", "bareland", "tree", "water", "building")


def test_a_background_starts_as_the_mean_of_the_dry_ground():
    filters = inherited_filters(torch.ones(1, 2), ("background", "building"), LEARNED, KNOWN)
    assert filters.tolist() == [[3, 16]]


def test_a_new_class_starts_near_class_zero():
    filters = inherited_filters(torch.full((1, 2), 0.5), ("water", "pond"), LEARNED, KNOWN)
    assert filters.tolist() == [[8, 1.5]]

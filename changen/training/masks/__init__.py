"""Finding bad masks by their disagreement with a segmenter that has not seen them."""

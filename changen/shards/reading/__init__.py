"""Loading shards for training, in order or by index."""

"""Writing, verifying, loading and exporting WebDataset shards."""

"""Models that find change. They know nothing of the generator."""

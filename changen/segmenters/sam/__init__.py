"""SAM and SAM 2: finding their weights, and making all of an image's masks quickly."""

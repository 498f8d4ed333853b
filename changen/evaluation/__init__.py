"""Metrics, and the scoring of detectors on real pairs."""

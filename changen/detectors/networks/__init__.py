"""The detectors that are trained."""

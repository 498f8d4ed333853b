"""Distilling SAM's masks into the student segmenter, for `rebuild_student.py`."""

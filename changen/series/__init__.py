"""OPTIMUS: which series of images hold a change that persists, and where."""

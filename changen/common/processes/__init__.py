"""Ranks, threads, signals and memory."""

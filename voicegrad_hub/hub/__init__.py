"""Checkpoints on disk and on the Hub, their cards, and Spaces."""

"""Conversion of sound as it arrives. Start at `stream.py`."""

"""A voice from a clip. Start at `learning.py`."""

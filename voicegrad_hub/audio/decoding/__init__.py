"""All that turns bytes into samples. Start at `reading.py`."""

"""What a recording holds: speech, turns, melody, loudness and mains buzz. Start at `recording.py`."""

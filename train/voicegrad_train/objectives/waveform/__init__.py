"""What the vocoder and the top band learn from."""

"""What the stream's networks learn from."""

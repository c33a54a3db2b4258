"""Putting the new voice back into the source, at its rate and in its channels."""

"""Copies of the networks that only run forwards, as fast as a CPU can."""

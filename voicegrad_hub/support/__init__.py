"""Errors, files, text, optional imports and devices."""

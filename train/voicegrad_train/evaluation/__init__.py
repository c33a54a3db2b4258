"""Judges, harder conditions and reports."""

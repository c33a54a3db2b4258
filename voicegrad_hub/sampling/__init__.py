"""The paper's schedules and algorithms."""

"""Finding clips, altering them, and caching and drawing their features."""

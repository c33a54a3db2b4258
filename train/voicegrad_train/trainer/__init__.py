"""Running a recipe or adding a voice: the loop, optimisers and saved runs."""

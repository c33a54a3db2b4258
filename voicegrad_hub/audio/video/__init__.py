"""A video with new sound: its pictures are copied, and never decoded."""

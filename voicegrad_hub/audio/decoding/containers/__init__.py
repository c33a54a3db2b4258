"""A file's bytes as parts that FFmpeg reads to their end.

FFmpeg decodes well, but it believes headers, stops at a join, and loses time or whole seconds at damage. These modules
find the joins and the damage from each format's framing, and decode nothing.
"""

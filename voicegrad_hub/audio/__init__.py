"""Sound without networks: decoding, reading, writing, the mel, and cutting into pieces."""

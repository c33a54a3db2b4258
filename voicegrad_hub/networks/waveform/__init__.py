"""From a mel to sound: the vocoders, and the top band."""

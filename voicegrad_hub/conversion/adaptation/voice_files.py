"""Voice files where a reference is expected."""

import os
from contextlib import suppress

from ...audio.sources import Source, name_of, opened
from ...networks.voice_file import HEAD, MOST_BYTES, SUFFIX, StoredVoice, is_voice, parse_voice
from ...support.errors import AudioError, VoiceGradError


def _is_file(source: object) -> bool:
    return isinstance(source, str | os.PathLike | bytes | bytearray | memoryview) or hasattr(source, "read")


def _start(source: Source, size: int) -> bytes:
    with opened(source, 0) as file:
        assert not isinstance(file, tuple)
        return file.read(size)


def holds_a_voice(source: Source) -> bool:
    """By its name or its first bytes. A pipe cannot be looked into without being used up."""
    if name_of(source).lower().endswith(SUFFIX):
        return True
    with suppress(AudioError, OSError, ValueError):  # the reader of audio will name the cause
        return _is_file(source) and getattr(source, "seekable", lambda: True)() and is_voice(_start(source, HEAD))
    return False


def read_voice(source: Source) -> StoredVoice:
    name = name_of(source).replace("the audio", "file")
    if not _is_file(source):
        raise VoiceGradError(f"A voice is loaded from a path, bytes or a binary file, not {type(source).__name__}.")
    try:
        content = _start(source, MOST_BYTES + 1)
    except (AudioError, OSError) as error:
        raise VoiceGradError(
            f"Cannot read the voice {name}: {str(getattr(error, 'strerror', error)).lower()}."
        ) from error
    return parse_voice(content, name)

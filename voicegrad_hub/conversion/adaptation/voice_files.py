"""Voice files where a reference is expected, and in weights other than those that learned them."""

import os
from contextlib import suppress

from ...audio.decoding.sources import Source, name_of, opened
from ...networks.bundle import Networks
from ...networks.voice_file import HEAD, MOST_BYTES, SUFFIX, is_voice, parse_voice
from ...networks.voices import LearnedVoice, signature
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


def read_voice(source: Source) -> LearnedVoice:
    name = name_of(source).replace("the audio", "file")
    if not _is_file(source):
        raise VoiceGradError(f"A voice is loaded from a path, bytes or a binary file, not {type(source).__name__}.")
    try:
        content = _start(source, MOST_BYTES + 1)
    except (AudioError, OSError) as error:
        raise VoiceGradError(
            f"Cannot read the voice {name}: {str(getattr(error, 'strerror', error)).lower()}."
        ) from error
    return LearnedVoice(**parse_voice(content, name))


def suits(voice: LearnedVoice, networks: Networks) -> bool:
    """Whether what was learned can be used as it is."""
    stored = networks.state_dict()
    shapes = all(name in stored and stored[name].shape[1:] == row.shape[1:] for name, row in voice.rows().items())
    return shapes and voice.made_for == signature(networks)

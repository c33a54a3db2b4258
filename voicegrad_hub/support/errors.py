"""The errors that bad input raises. Their messages are written to be shown as they are."""


class VoiceGradError(ValueError):
    """A recording, setting, checkpoint or recipe that cannot be used."""


class AudioError(VoiceGradError):
    """A recording that cannot be read or written."""


class CheckpointError(VoiceGradError):
    """A model that cannot be found, loaded or published."""

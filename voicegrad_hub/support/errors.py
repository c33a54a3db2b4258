"""The errors that bad input raises, and the warning. Their messages are written to be shown as they are."""


class VoiceGradError(ValueError):
    """A recording, setting, checkpoint or recipe that cannot be used."""


class AudioError(VoiceGradError):
    """A recording that cannot be read or written."""


class CheckpointError(VoiceGradError):
    """A model that cannot be found, loaded or published."""


class VoiceGradWarning(UserWarning):
    """The work went on, but something was damaged, left out or guessed."""


class LossWarning(VoiceGradWarning):
    """Some of a recording's sound could not be read."""

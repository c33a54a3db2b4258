"""How much audio is accepted."""

from ..support.errors import AudioError

MAX_SECONDS = 4 * 3600
MIN_RATE, MAX_RATE = 4_000, 384_000  # Hz
MAX_CHANNELS = 32


class TooLong(AudioError):
    """Unlike damage, this is never worked around."""


def check_length(seconds: float, max_seconds: float) -> None:
    if seconds > max_seconds:
        limit = f"{max_seconds / 3600:g} hours" if max_seconds > 3600 else f"{max_seconds:g} seconds"
        raise TooLong(f"it is longer than the limit of {limit}")


def check_rate(rate: float) -> None:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise AudioError(f"its sample rate of {rate:.0f} Hz is outside {MIN_RATE} to {MAX_RATE} Hz")

"""The pitch that a conversion is given."""

import numpy as np
from torch import Tensor

from .analysis import Recording

_WHISPERED = 0.15  # speech with a smaller share of voiced frames has no melody to keep


def moved_melody(recording: Recording, pitch_range: Tensor) -> Tensor | None:
    """The source's F0 around a voice's median, or None for a whisper. `pitch_range` is a row of `Networks`'s."""
    dynamics = recording.dynamics
    if dynamics.voiced.sum() <= _WHISPERED * dynamics.speech.sum():
        return None
    median, spread = pitch_range
    log_f0 = recording.pitch.f0.log()
    low, middle, high = np.quantile(log_f0.numpy()[dynamics.voiced], [0.25, 0.5, 0.75]).tolist()
    # A melody much wider than the target's own would take the voice where it was never heard.
    narrowing = min(max(1.349 * float(spread) / max(high - low, 1e-3), 0.6), 1)
    return median * ((log_f0 - middle) * narrowing).exp()

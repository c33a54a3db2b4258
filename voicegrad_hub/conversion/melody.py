"""The pitch that a conversion is given."""

import numpy as np
import torch
from torch import Tensor

from .analysis import Recording
from .engine import Engine
from .settings import Settings

_WHISPERED = 0.15  # speech with a smaller share of voiced frames has no melody to keep


def moved_melody(engine: Engine, recording: Recording, settings: Settings) -> Tensor | None:
    """The source's F0 around the target's median, or None where the target's own intonation is wanted."""
    dynamics = recording.dynamics
    if settings.intonation != "source" or dynamics.voiced.sum() <= _WHISPERED * dynamics.speech.sum():
        return None
    median, spread = (torch.tensor(settings.blend) @ engine.networks.pitch_range.cpu().log()).exp()
    log_f0 = recording.pitch.f0.log()
    low, middle, high = np.quantile(log_f0.numpy()[dynamics.voiced], [0.25, 0.5, 0.75]).tolist()
    # A melody much wider than the target's own would take the voice where it was never heard.
    narrowing = min(max(1.349 * float(spread) / max(high - low, 1e-3), 0.6), 1)
    return median * ((log_f0 - middle) * narrowing).exp()

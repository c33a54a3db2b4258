"""Mels as images."""

import numpy as np
from PIL import Image

from ..audio.mel import Samples
from ..conversion.result import Conversion

_COLOURS = np.array([(12, 10, 36), (70, 24, 110), (170, 48, 112), (240, 112, 80), (253, 200, 130), (255, 252, 220)])
_RANGE = (-4.2, -0.2)  # log10 magnitude
_SIZE = (960, 240)


def picture(mel: Samples) -> Image.Image:
    """A log10 (80, frames), with time across and pitch upwards."""
    stops = np.linspace(*_RANGE, len(_COLOURS))
    pixels = np.stack([np.interp(mel[::-1], stops, channel) for channel in _COLOURS.T], axis=-1)
    return Image.fromarray(pixels.astype(np.uint8)).resize(_SIZE, Image.Resampling.BICUBIC)


def journey(result: Conversion) -> list[tuple[Image.Image, str]]:
    """The source's mel and then the mel after each step, with captions."""
    mels = result.steps or (result.source_mel, result.mel)
    return [(picture(mel), f"Step {i} of {len(mels) - 1}" if i else "Source") for i, mel in enumerate(mels)]

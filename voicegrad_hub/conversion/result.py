"""What a conversion returns."""

import base64
import os
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from ..audio.mel import Samples
from ..audio.writing import write


@dataclass(frozen=True, eq=False)
class Conversion:
    """Converted speech. It plays when it is a notebook cell's value.

    Attributes:
        audio: Mono float32 samples, lasting as long as the source.
        sample_rate: In Hz.
        mel: The log10 mel that the vocoder was given, (80, frames).
        source_mel: The source's, likewise.
        steps: With `keep_steps=True`, the source's mel and then the mel after each noise level.
    """

    audio: Samples = field(repr=False)
    sample_rate: int
    mel: Samples = field(repr=False)
    source_mel: Samples = field(repr=False)
    steps: tuple[Samples, ...] = field(default=(), repr=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write .wav, .flac, .ogg, .opus, .mp3, .m4a or .webm, with a tag that says the speech was converted."""
        write(path, self.audio, self.sample_rate)

    def _repr_html_(self) -> str:
        with tempfile.TemporaryDirectory() as folder:
            self.save(path := Path(folder, "result.wav"))
            return (
                f'<audio controls src="data:audio/wav;base64,{base64.b64encode(path.read_bytes()).decode()}"></audio>'
            )

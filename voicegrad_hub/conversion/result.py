"""What a conversion returns."""

import base64
import io
import os
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple

from ..audio.footage import Footage, no_pictures
from ..audio.mel import Samples
from ..audio.reading import Sound
from ..audio.video import VIDEO_FORMATS, VIDEO_RATE, is_video, takes_pictures, write_video
from ..audio.writing import FORMATS, check_format, write
from ..support.errors import AudioError
from ..support.files import path_of, same_file, writable


class Origin(NamedTuple):
    """What saving needs to know of the source."""

    name: str = "the audio"
    path: Path | None = None
    footage: Footage | None = None
    rate_kept: bool = False
    fine: bool = False  # whether samples were kept that 16 bits would change

    @classmethod
    def of(cls, sound: Sound, rate: int, fine: bool = False) -> "Origin":
        return cls(sound.name, sound.path, sound.footage(), rate == sound.rate, fine)


@dataclass(frozen=True, eq=False)
class Conversion:
    """Converted speech. It plays when it is a notebook cell's value.

    Attributes:
        audio: Float32 samples, lasting as long as the source. They are mono, unless some of a source with several
            channels was kept: then they are (samples, channels).
        sample_rate: In Hz.
        mel: The log10 mel that the vocoder was given, (80, frames).
        source_mel: The source's, likewise.
        steps: With `keep_steps=True`, the source's mel and then the mel after each noise level.
        background: If the background was kept, all of `audio` but the new voice. Otherwise None.
    """

    audio: Samples = field(repr=False)
    sample_rate: int
    mel: Samples = field(repr=False)
    source_mel: Samples = field(repr=False)
    steps: tuple[Samples, ...] = field(default=(), repr=False)
    background: Samples | None = field(default=None, repr=False)
    _origin: Origin = field(default=Origin(), repr=False)

    def save(self, path: str | os.PathLike[str] | IO[bytes], format: str | None = None) -> None:
        """Write .wav, .flac, .ogg, .opus, .mp3, .m4a or .webm, with a tag that says the speech was converted.

        A name that ends in .mp4, .mov or .mkv gets the source's pictures too, so that file must still be there.
        So does .webm, if it can hold them. The source itself is never replaced.

        Args:
            path: Or a binary file object, which is left open.
            format: For a file object, such as "mp3". By default its name decides, or else it is "wav".
        """
        suffix = format and f".{format.lower().lstrip('.')}"
        if not isinstance(path, str | os.PathLike):
            return self._save_into(writable(path), suffix)
        path, origin = Path(path), self._origin
        if suffix and suffix != path.suffix.lower():
            raise AudioError(f"Cannot write {path} in the format {format}: its name asks for another.")
        check_format(path, FORMATS + VIDEO_FORMATS)
        if origin.path and same_file(path, origin.path):
            raise AudioError(f"Cannot write {path}: it is the source, which would be lost. Choose another name.")
        if origin.footage and takes_pictures(path, origin.footage):
            stored = self.sample_rate if origin.rate_kept else VIDEO_RATE
            write_video(path, origin.footage, self.audio, self.sample_rate, stored, origin.fine)
        elif is_video(path):
            raise AudioError(f"Cannot write {path}: {no_pictures(origin.name)}.")
        else:
            write(path, self.audio, self.sample_rate, origin.fine)

    def _save_into(self, file: IO[bytes], suffix: str | None) -> None:
        """Through a temporary file, since most formats go back to finish their header."""
        formats, named = FORMATS + VIDEO_FORMATS, path_of(file)
        if named and self._origin.path and same_file(named, self._origin.path):
            raise AudioError(f"Cannot write {named}: it is the source, which would be lost. Choose another name.")
        suffix = suffix or (named.suffix.lower() if named and named.suffix.lower() in formats else ".wav")
        if suffix not in formats:
            raise AudioError(f"format must be one of {', '.join(each[1:] for each in formats)}, not {suffix[1:]!r}.")
        with tempfile.TemporaryDirectory() as folder:
            try:
                self.save(path := Path(folder, f"result{suffix}"))
            except AudioError as error:
                raise AudioError(str(error).replace(str(path), f"the {suffix} file")) from error
            with path.open("rb") as saved:
                shutil.copyfileobj(saved, file)

    def _repr_html_(self) -> str:
        self.save(wav := io.BytesIO())
        return f'<audio controls src="data:audio/wav;base64,{base64.b64encode(wav.getvalue()).decode()}"></audio>'

"""What the page's controls do, apart from any component. A refusal is a `VoiceGradError` in a visitor's words."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from .. import VoiceGradError
from ..audio.mel import Samples
from ..conversion.result import Conversion
from ..hub.voices import LearnedVoice
from .service import Service, catching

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


OWN = -1  # the visitor's own voice in the list of voices, where every other value is an id


class OwnVoice(NamedTuple):
    """A visitor's voice. The server holds it only as files, which are deleted like any others."""

    clip: str | None  # None for a new voice, which is nobody's
    file: Path

    @property
    def label(self) -> str:
        return f"Your voice ({Path(self.clip).stem})" if self.clip else f"A new voice ({self.file.stem})"


class Outcome(NamedTuple):
    file: Path
    caption: str
    notices: list[str]
    steps: list[tuple[Image.Image, str]]


def voice_label(id: str, description: str) -> str:
    return f"{description} ({id})" if description else id


def _file_name(*parts: str) -> str:
    """Short enough for any file system, in any script."""
    return "-".join(re.sub(r"[^\w+-]+", "_", part).encode()[:48].decode(errors="ignore") for part in parts)


def learn(service: Service, clip: str, agreed: bool) -> tuple[OwnVoice, list[str]]:
    voice, notices = service.voice(clip, agreed)
    service.locally(voice.save, file := service.new_file(f"{_file_name(Path(clip).stem)}.voice"))
    if voice.stored_with_recording:
        notices.append("That file holds the speaker's own recording, and so does the download.")
    return OwnVoice(clip, file), notices


def chosen_voice(service: Service, choice: str | int, own: OwnVoice | None) -> tuple[str | LearnedVoice, str, str]:
    """The voice, its label, and a short name."""
    if isinstance(choice, str):
        return choice, voice_label(choice, service.model.descriptions[choice]), choice
    if own is None:
        raise VoiceGradError("Choose a voice first.")
    return service.voice(str(own.file), agreed=True)[0], own.label, own.file.stem


def _described(settings: dict[str, Any], result: Conversion) -> list[tuple[str, str]]:
    """The settings that made a difference: each in words, and as a part of a file's name."""
    sampler, level, seed = settings["sampler"], settings["start_level"], settings["seed"]
    shift, formants = settings.get("pitch_shift", 0), settings.get("formant_shift", 0)
    intonation = settings.get("intonation")
    rows = [
        (True, sampler, sampler),
        (True, f"L′ {level}", f"L{level}"),
        (settings.get("bnf") is False, "no BNF", "no-bnf"),
        (intonation, f"{intonation} intonation", f"{intonation}"),
        (shift, f"{shift:+g} semitones", f"pitch{shift:+g}"),
        (formants, f"formants {formants:+g}", f"formants{formants:+g}"),
        (seed, f"seed {seed}", f"seed{seed}"),
        (result.background is not None, "background kept", "background"),
    ]
    return [(words, part) for applies, words, part in rows if applies]


def _saved(service: Service, result: Conversion, stem: str, video: bool) -> tuple[Path, list[str]]:
    """As a video if it can be, in the format that most browsers play."""
    for suffix in (".mp4", ".mkv") * video:
        with suppress(VoiceGradError), catching() as notices:
            result.save(file := service.new_file(stem + suffix))
            return file, [notice.replace(str(file), "the video") for notice in notices]
    result.save(file := service.new_file(f"{stem}.wav"))
    return file, ["The pictures could not be carried over, so this is the sound alone."] * video


def convert(
    service: Service,
    recording: str | None,
    choice: str | int,
    own: OwnVoice | None,
    progress: Callable[[float], Any],
    **settings: Any,
) -> Outcome:
    """Of a recording that is too long, the start is converted."""
    voice, label, short = chosen_voice(service, choice, own)
    result, notices = service.convert(recording, voice, progress, start_only=True, **settings)
    source, (words, parts) = Path(str(recording)), zip(*_described(settings, result), strict=True)
    file, more = _saved(service, result, _file_name(source.stem, short, *parts), result._origin.footage is not None)
    return Outcome(file, f"{source.name}, as {label} · {' · '.join(words)}", notices + more, journey(result))

"""`voicegrad convert`."""

import argparse
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..support.errors import AudioError
from ..support.terminal import Commands, say
from ..support.text import printable
from .options import MeantAsATime, Once, seconds

if TYPE_CHECKING:
    from ..model import VoiceGrad

_NAMED = 10  # files in a summary
_SETTINGS = (
    "background between sampler start_level bnf temperature guidance intonation pitch_shift seed track sample_rate"
).split()


@contextmanager
def _standard_output(suffix: str) -> Iterator[Path]:
    """Through a file, since most formats go back to finish their header, which a pipe does not allow."""
    with tempfile.TemporaryDirectory() as folder:
        yield (path := Path(folder, f"result{suffix}"))
        with path.open("rb") as file:
            shutil.copyfileobj(file, sys.stdout.buffer)
    sys.stdout.buffer.flush()


def _passed_over(files: list[Path]) -> str:
    names = ", ".join(map(str, files[:_NAMED]))
    if rest := Counter(file.suffix.lower() or "without a suffix" for file in files[_NAMED:]):
        names += f", and {', '.join(f'{count} {suffix}' for suffix, count in rest.most_common())}"
    return f"Passed over {len(files)} not known as audio or video: {names}. Give one by name to try it."


def _cast(model: "VoiceGrad", arguments: argparse.Namespace) -> Any:
    if arguments.people is None:
        return model.learn_voice(arguments.reference) if arguments.reference else arguments.speaker

    def voice(name: str) -> Any:
        if name in model.speakers:
            return name
        return None if name == "-" else model.load_voice(name) if name.lower().endswith(".voice") else name

    return [voice(name.strip()) for name in arguments.people.split(",")]


def _convert_one(model: "VoiceGrad", source: Path | None, target: Path, voice: Any, settings: dict[str, Any]) -> None:
    from ..audio.video.footage import Footage
    from ..audio.video.remuxing import VIDEO_RATE, check_video, is_video

    if source and source.is_dir():
        raise AudioError(f"Found no recordings in {source}.")
    if not is_video(target):
        model.convert(source or sys.stdin.buffer, voice, **settings).save(target)
        return
    with tempfile.TemporaryDirectory() as folder:
        if source is None:  # its pictures are read more than once
            with (source := Path(folder, "standard input")).open("wb") as copy:
                shutil.copyfileobj(sys.stdin.buffer, copy)
        if source.is_file():  # otherwise the reader names the cause
            check_video(target, Footage(str(source), source))
        keeps = settings.keys() & {"background", "between"} or isinstance(voice, list) and None in voice
        rate = {} if keeps or not model.capabilities.top_band else {"sample_rate": VIDEO_RATE}
        model.convert(source, voice, **{**rate, **settings}).save(target)


def _convert(arguments: argparse.Namespace) -> int:
    from ..model import VoiceGrad
    from .destinations import plan

    suffix = arguments.format and f".{arguments.format}"
    pairs, others = plan(
        arguments.inputs, arguments.output, suffix, [arguments.reference] if arguments.reference else []
    )
    with redirect_stdout(sys.stderr):  # a library's chatter must not end up in piped audio
        model = VoiceGrad.from_pretrained(arguments.model, device=arguments.device, vocoder=arguments.vocoder)
    settings = {name: value for name in _SETTINGS if (value := getattr(arguments, name)) is not None}
    voice, failures = _cast(model, arguments), []
    for source, target in pairs:
        try:
            if target:
                _convert_one(model, source, target, voice, settings)
                print(printable(f"{source or '-'} -> {target}"), flush=True)
            else:
                with _standard_output(suffix or ".wav") as file:
                    _convert_one(model, source, file, voice, settings)
        except AudioError as error:
            failures.append(str(error))
    if len(pairs) > 1 or others:
        say(f"Converted {len(pairs) - len(failures)} of {len(pairs)} recordings.")
    if others:
        say(_passed_over(others))
    for failure in failures:
        say(f"voicegrad: {failure}")
    return int(bool(failures))


def register(commands: Commands, model: argparse.ArgumentParser) -> None:
    convert = commands.add_parser("convert", parents=[model], help="convert recordings")
    convert.add_argument(
        "inputs", nargs="+", metavar="IN", help="audio or video files, folders of them, or - for a pipe"
    )
    voice = convert.add_mutually_exclusive_group(required=True)
    voice.add_argument("--speaker", action=Once, metavar="ID", help="the voice; `voicegrad speakers` lists them")
    voice.add_argument(
        "--reference",
        action=Once,
        type=Path,
        metavar="CLIP",
        help="or a .voice file, or ten seconds of someone who has agreed to it",
    )
    voice.add_argument(
        "--people",
        action=Once,
        metavar="A,B",
        help="or an id or a .voice file for each person, as `voicegrad turns` counts them; - leaves one as recorded",
    )
    convert.add_argument(
        "--output", required=True, metavar="OUT", help="a file, whose name sets the format; a folder; or - for a pipe"
    )
    convert.add_argument(
        "--keep-background",
        dest="background",
        action="store_const",
        const="keep",
        help="put the music and noise back under the new voice",
    )
    convert.add_argument(
        "--between", nargs=2, type=seconds, metavar=("START", "END"), help="convert only this time, as 83.5 or 1:23.5"
    )
    formats = ["wav", "flac", "ogg", "opus", "mp3", "m4a", "webm", "mp4", "mov", "mkv"]
    convert.add_argument("--format", choices=formats, help="for an output folder or a pipe (default: wav)")
    convert.add_argument(
        "--track", type=int, metavar="N", help="the sound track, counted from 1 (default: the one with speech)"
    )
    convert.add_argument(
        "--sampler",
        metavar="S",
        help="fast (the default) is an acoustic model's prediction with a post-filter, and runs no denoiser. dpm is "
        "the paper's reverse diffusion and dsm its Langevin dynamics; the bundled denoiser learned mostly from that "
        "acoustic model's own mels",
    )
    convert.add_argument("--start-level", type=int, metavar="N", help="the paper's L' (fast 20, dpm 11, dsm 4)")
    convert.add_argument(
        "--start", "--star", "--sta", "--st", dest="start_level", type=int, action=MeantAsATime, help=argparse.SUPPRESS
    )
    convert.add_argument(
        "--no-bnf",
        dest="bnf",
        action="store_false",
        default=None,
        help="dpm and dsm: withhold the content. The bundled dsm then uses a network that is not a score of speech",
    )
    convert.add_argument("--temperature", type=float, metavar="T", help="scale the sampler's noise")
    convert.add_argument("--guidance", type=float, metavar="G", help="the strength of the target voice (default: 1)")
    convert.add_argument(
        "--intonation",
        choices=["source", "target", "exact"],
        help="whose melody to use; exact keeps a song's notes (default: source)",
    )
    convert.add_argument(
        "--sample-rate",
        type=int,
        metavar="HZ",
        help="48000 has the full band (default: 16000; 48000 for a video; the source's if any of it is kept)",
    )
    convert.add_argument("--pitch-shift", type=float, metavar="SEMITONES", help="move the pitch, from -12 to 12")
    # This was short for --pitch-shift before there was a --people.
    convert.add_argument("--p", dest="pitch_shift", type=float, help=argparse.SUPPRESS)
    convert.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same audio")
    convert.add_argument(
        "--vocoder", metavar="V", help="a HiFi-GAN folder or Hub id to use instead of the model's vocoder"
    )
    convert.add_argument("--device", default="auto", help="auto (the default), cpu, cuda or mps")
    convert.set_defaults(handler=_convert)

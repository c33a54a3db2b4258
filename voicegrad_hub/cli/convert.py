"""`voicegrad convert`."""

import argparse
import shutil
import sys
import tempfile
from collections import Counter
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from ..support.errors import AudioError
from ..support.terminal import Commands, say
from ..support.text import printable

if TYPE_CHECKING:
    from ..conversion.result import Conversion

_NAMED = 10  # files in a summary
_SETTINGS = "sampler start_level bnf temperature guidance intonation pitch_shift seed track sample_rate".split()


def _to_standard_output(result: "Conversion", suffix: str) -> None:
    """Through a file, since most formats go back to finish their header, which a pipe does not allow."""
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, f"result{suffix}"))
        with path.open("rb") as file:
            shutil.copyfileobj(file, sys.stdout.buffer)
    sys.stdout.buffer.flush()


def _passed_over(files: list[Path]) -> str:
    names = ", ".join(map(str, files[:_NAMED]))
    if rest := Counter(file.suffix.lower() or "without a suffix" for file in files[_NAMED:]):
        names += f", and {', '.join(f'{count} {suffix}' for suffix, count in rest.most_common())}"
    return f"Passed over {len(files)} not known as audio or video: {names}. Give one by name to try it."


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
    voice = model.learn_voice(arguments.reference) if arguments.reference else arguments.speaker
    failures = []
    for source, target in pairs:
        try:
            if source and source.is_dir():
                raise AudioError(f"Found no recordings in {source}.")
            result = model.convert(source or sys.stdin.buffer, voice, **settings)
            if target:
                result.save(target)
                print(printable(f"{source or '-'} -> {target}"), flush=True)
            else:
                _to_standard_output(result, suffix or ".wav")
            del result  # not to be held while the next is made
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
    voice.add_argument("--speaker", metavar="ID", help="the voice; `voicegrad speakers` lists them")
    voice.add_argument("--reference", type=Path, metavar="CLIP", help="or ten seconds of someone who has agreed to it")
    convert.add_argument(
        "--output", required=True, metavar="OUT", help="a file, whose name sets the format; a folder; or - for a pipe"
    )
    formats = ["wav", "flac", "ogg", "opus", "mp3", "m4a", "webm"]
    convert.add_argument("--format", choices=formats, help="for an output folder or a pipe (default: wav)")
    convert.add_argument(
        "--track", type=int, metavar="N", help="the sound track, counted from 1 (default: the one with speech)"
    )
    convert.add_argument("--sampler", metavar="S", help="fast (the default), or the paper's dpm or dsm")
    convert.add_argument("--start-level", type=int, metavar="N", help="the paper's L' (fast 20, dpm 11, dsm 4)")
    convert.add_argument(
        "--no-bnf", dest="bnf", action="store_false", default=None, help="dpm and dsm: withhold the content"
    )
    convert.add_argument("--temperature", type=float, metavar="T", help="scale the sampler's noise")
    convert.add_argument("--guidance", type=float, metavar="G", help="the strength of the target voice (default: 1)")
    convert.add_argument(
        "--intonation",
        choices=["source", "target", "exact"],
        help="whose melody to use; exact keeps a song's notes (default: source)",
    )
    convert.add_argument("--sample-rate", type=int, metavar="HZ", help="48000 has the full band (default: 16000)")
    convert.add_argument("--pitch-shift", type=float, metavar="SEMITONES", help="move the pitch, from -12 to 12")
    convert.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same audio")
    convert.add_argument(
        "--vocoder", metavar="V", help="a HiFi-GAN folder or Hub id to use instead of the model's vocoder"
    )
    convert.add_argument("--device", default="auto", help="auto (the default), cpu, cuda or mps")
    convert.set_defaults(handler=_convert)

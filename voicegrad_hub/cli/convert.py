"""`voicegrad convert`."""

import argparse
from pathlib import Path

from ..support.errors import AudioError
from ..support.terminal import Commands, say
from ..support.text import printable

_SETTINGS = ("sampler", "start_level", "bnf", "temperature", "guidance", "intonation", "pitch_shift", "seed")


def _convert(arguments: argparse.Namespace) -> int:
    from ..model import VoiceGrad
    from .destinations import plan

    pairs = plan(arguments.inputs, arguments.output, arguments.format and f".{arguments.format}")
    model = VoiceGrad.from_pretrained(arguments.model, device=arguments.device, vocoder=arguments.vocoder)
    settings = {name: value for name in _SETTINGS if (value := getattr(arguments, name)) is not None}
    failures = []
    for source, target in pairs:
        try:
            if source.is_dir():
                raise AudioError(f"Found no recordings in {source}.")
            model.convert(source, arguments.speaker, **settings).save(target)
        except AudioError as error:
            failures.append(error)
        else:
            print(printable(f"{source} -> {target}"), flush=True)
    if len(pairs) > 1:
        say(f"Converted {len(pairs) - len(failures)} of {len(pairs)} recordings.")
    for failure in failures:
        say(f"voicegrad: {failure}")
    return int(bool(failures))


def register(commands: Commands, model: argparse.ArgumentParser) -> None:
    convert = commands.add_parser("convert", parents=[model], help="convert recordings")
    convert.add_argument("inputs", nargs="+", type=Path, metavar="IN", help="audio or video files, or folders of them")
    convert.add_argument("--speaker", required=True, metavar="ID", help="the voice; `voicegrad speakers` lists them")
    convert.add_argument(
        "--output", required=True, metavar="OUT", help="a file, whose name sets the format, or a folder"
    )
    formats = ["wav", "flac", "ogg", "opus", "mp3", "m4a", "webm"]
    convert.add_argument("--format", choices=formats, help="of the files in an output folder (default: wav)")
    convert.add_argument("--sampler", metavar="S", help="fast (the default), or the paper's dpm or dsm")
    convert.add_argument("--start-level", type=int, metavar="N", help="the paper's L' (fast 20, dpm 11, dsm 4)")
    convert.add_argument(
        "--no-bnf", dest="bnf", action="store_false", default=None, help="dpm and dsm: withhold the content"
    )
    convert.add_argument("--temperature", type=float, metavar="T", help="scale the sampler's noise")
    convert.add_argument("--guidance", type=float, metavar="G", help="the strength of the target voice (default: 1)")
    convert.add_argument("--intonation", choices=["source", "target"], help="whose melody to use (default: source)")
    convert.add_argument("--pitch-shift", type=float, metavar="SEMITONES", help="move the pitch, from -12 to 12")
    convert.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same audio")
    convert.add_argument(
        "--vocoder", metavar="V", help="a HiFi-GAN folder or Hub id to use instead of the model's vocoder"
    )
    convert.add_argument("--device", default="auto", help="auto (the default), cpu, cuda or mps")
    convert.set_defaults(handler=_convert)

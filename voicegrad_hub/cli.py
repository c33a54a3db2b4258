"""The `voicegrad` command. Each handler imports what it needs, so that `--help` answers at once."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from .command import run, say
from .errors import AudioError, VoiceGradError
from .text import printable

_SETTINGS = ("sampler", "start_level", "bnf", "temperature", "guidance", "intonation", "pitch_shift", "seed")


def _convert(arguments: argparse.Namespace) -> int:
    from .batch import plan
    from .model import VoiceGrad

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


def _speakers(arguments: argparse.Namespace) -> None:
    from .config import read_config
    from .hub import CONFIG_FILE, locate

    voices = read_config(locate(arguments.model) / CONFIG_FILE).voices
    width = max(len(printable(voice.id)) for voice in voices)
    for voice in voices:
        print(f"{printable(voice.id):{width}}  {printable(voice.description)}".rstrip())


def _demo(arguments: argparse.Namespace) -> None:
    try:
        from .demo import serve
    except ModuleNotFoundError as error:
        raise VoiceGradError(f"The demo needs {error.name}. Install the project with its `demo` extra.") from error
    serve(arguments.model or os.environ.get("VOICEGRAD_MODEL") or None, arguments.host, arguments.port)


def _push(arguments: argparse.Namespace) -> None:
    from .model import VoiceGrad

    model = VoiceGrad.from_pretrained(arguments.model, token=arguments.token)
    print(model.push_to_hub(arguments.repo_id, private=arguments.private or None, token=arguments.token))


def _push_space(arguments: argparse.Namespace) -> None:
    from .space import push_space

    print(push_space(arguments.space_id, arguments.model, arguments.hardware, arguments.private, arguments.token))


def _benchmark(arguments: argparse.Namespace) -> None:
    from .benchmark import benchmark, benchmark_long

    if arguments.long:
        print(benchmark_long(arguments.model, arguments.precision))
    else:
        print(benchmark(arguments.model, arguments.precision, arguments.rounds))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="voicegrad", description="Hear your own words in another voice.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    model = argparse.ArgumentParser(add_help=False)
    model.add_argument("--model", metavar="M", help="a folder or a Hub id (default: the bundled model)")
    hub = argparse.ArgumentParser(add_help=False)
    hub.add_argument("--private", action="store_true", help="make a new repository private")
    hub.add_argument("--token", help="a Hub token (default: HF_TOKEN, or that of `hf auth login`)")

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

    commands.add_parser("speakers", parents=[model], help="list the voices").set_defaults(handler=_speakers)

    demo = commands.add_parser("demo", parents=[model], help="serve the web demo")
    demo.add_argument("--host", help="the address to listen on (default: 127.0.0.1)")
    demo.add_argument("--port", type=int, help="(default: the first free one from 7860)")
    demo.set_defaults(handler=_demo)

    push = commands.add_parser("push", parents=[model, hub], help="publish a model on the Hub")
    push.add_argument("repo_id", metavar="OWNER/NAME")
    push.set_defaults(handler=_push)

    space = commands.add_parser("push-space", parents=[hub], help="publish the demo as a Space")
    space.add_argument("space_id", metavar="OWNER/NAME")
    space.add_argument("--model", required=True, metavar="M", help="the Hub id of the model that it serves")
    space.add_argument("--hardware", help="such as t4-small, or zero-a10g for ZeroGPU; the Hub charges for most")
    space.set_defaults(handler=_push_space)

    benchmark = commands.add_parser("benchmark", parents=[model], help="time a conversion beside two baselines")
    benchmark.add_argument(
        "--precision", choices=["auto", "float32"], default="auto", help="float32 is older processors' path"
    )
    benchmark.add_argument("--rounds", type=int, default=5, metavar="N", help="turns that each takes (default: 5)")
    benchmark.add_argument(
        "--long", action="store_true", help="measure time and memory on 3, 30 and 60 minutes instead"
    )
    benchmark.set_defaults(handler=_benchmark)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    return run(_parser(), argv)


if __name__ == "__main__":
    sys.exit(main())

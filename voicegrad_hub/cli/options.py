"""Values that several commands take."""

import argparse
import re
import sys
from collections import defaultdict
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..support.errors import VoiceGradError
from ..support.text import spelt_as_in

if TYPE_CHECKING:
    from ..model import VoiceGrad


def load(name: str | None, **options: Any) -> "VoiceGrad":
    from ..model import VoiceGrad

    with redirect_stdout(sys.stderr):  # a library's chatter must not end up in piped audio
        return VoiceGrad.from_pretrained(name, **options)


def seconds(text: str) -> float:
    """From 83.5, 1:23.5 or 0:01:23.5."""
    if not re.fullmatch(r"\d+\.?\d*|\.\d+|\d+(:[0-5]?\d){1,2}(\.\d*)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time; give seconds, such as 83.5, or 1:23.5")
    return sum(float(part) * 60**place for place, part in enumerate(reversed(text.split(":"))))


def positive(text: str) -> float:
    if not re.fullmatch(r"\d{1,9}\.?\d*|\.\d+", text) or not float(text):
        raise argparse.ArgumentTypeError(f"must be a number above 0, not {text!r}")
    return float(text)


def add_between(command: argparse.ArgumentParser, purpose: str) -> None:
    command.add_argument(
        "--between",
        action="append",
        nargs=2,
        type=seconds,
        metavar=("START", "END"),
        help=f"{purpose} only this time, as 83.5 or 1:23.5; repeat it for several spans",
    )


def add_one_person(command: argparse.ArgumentParser) -> None:
    command.add_argument("--people", type=int, choices=[1], help="skip the check for several speakers")


def add_sampler(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--sampler",
        metavar="S",
        help="fast (the default) is our one-step predictor; dpm is the paper's reverse diffusion, and dsm its annealed "
        "Langevin dynamics",
    )
    command.add_argument(
        "--start-level", type=int, metavar="N", help="the first noise level, L' (fast 20, dpm 11, dsm 4)"
    )
    command.add_argument(
        "--no-bnf",
        dest="bnf",
        action="store_false",
        default=None,
        help="give the score network no content features; dpm then loses some words, and dsm most of them",
    )
    command.add_argument("--temperature", type=float, metavar="T", help="scale the sampler's noise")
    command.add_argument("--guidance", type=float, metavar="G", help="the strength of the target voice (default: 1)")
    command.add_argument(
        "--intonation",
        choices=["source", "target", "exact"],
        help="whose melody to use; exact keeps the source's notes (default: source, but singing moves by octaves)",
    )
    command.add_argument(
        "--steps", type=int, metavar="N", help="fast: all the steps (1); dsm: those at each level (32)"
    )


def add_shifts(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--pitch-shift", type=float, default=0.0, metavar="SEMITONES", help="move the pitch, from -12 to 12"
    )
    command.add_argument(
        "--formant-shift",
        type=float,
        default=0.0,
        metavar="SEMITONES",
        help="make the speaker larger (down to -4) or smaller (up to 4)",
    )


def add_speaker(command: argparse.ArgumentParser) -> "argparse._MutuallyExclusiveGroup":
    """One option of the group must be given."""
    voice = command.add_mutually_exclusive_group(required=True)
    voice.add_argument(
        "--speaker", metavar="VOICE", help="an id from `voicegrad speakers`, a .voice file, or a blend: slt:0.7,bdl:0.3"
    )
    voice.add_argument(
        "--reference",
        type=Path,
        metavar="CLIP",
        help="a recording of the target speaker (about 10 s), or a .voice file",
    )
    return voice


def named_voice(model: "VoiceGrad", name: str) -> Any:
    """An id, or the voice in a .voice file. The model refuses any other name."""
    if name.lower().endswith(".voice") and spelt_as_in(name, model.speakers) not in model.speakers:
        return model.load_voice(name)
    return name


def speaker_of(model: "VoiceGrad", text: str) -> Any:
    """One voice, or a blend such as slt:0.7,friend.voice:0.3."""
    shares = list(re.finditer(r"(.+?):\s*([\d.eE+-]+)\s*(?:,|$)", text))
    is_blend = shares and "".join(share[0] for share in shares) == text
    if not is_blend or spelt_as_in(text, model.speakers) in model.speakers:
        return named_voice(model, text)
    blend = defaultdict[Any, float](float)
    for share in shares:
        try:
            amount = float(share[2])
        except ValueError:
            raise VoiceGradError(f"The share of {share[1]!r} must be a number, not {share[2]!r}.") from None
        blend[named_voice(model, share[1].strip())] += amount
    return blend


def chosen_voice(model: "VoiceGrad", arguments: argparse.Namespace) -> Any:
    """From the options of `add_speaker`."""
    return model.learn_voice(arguments.reference) if arguments.reference else speaker_of(model, arguments.speaker)

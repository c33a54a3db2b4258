"""`voicegrad speakers`, `learn-voice`, `new-voice`, `remove-voice` and `download`."""

import argparse
import secrets
from pathlib import Path

from ..support.errors import VoiceGradError
from ..support.terminal import Commands, Parser, say
from ..support.text import printable
from .options import add_between, add_one_person, load


def _speakers(arguments: argparse.Namespace) -> None:
    from ..hub.checkpoint import read_config
    from ..hub.locating import locate
    from ..hub.saving import config_file

    voices = read_config(config_file(locate(arguments.model))).voices
    width = max(len(printable(voice.id)) for voice in voices)
    for voice in voices:
        print(f"{printable(voice.id):{width}}  {printable(voice.description)}".rstrip())


def check_new_folder(output: Path) -> None:
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise VoiceGradError(f"{output} already exists and is not an empty folder. Choose another output.")


def _check_new_file(output: Path) -> None:
    if output.exists():  # it may be the only copy of a voice
        raise VoiceGradError(f"{output} already exists. Delete it, or choose another output.")


def _new_voice(arguments: argparse.Namespace) -> None:

    _check_new_file(arguments.output)
    seed = secrets.randbelow(1_000_000) if arguments.seed is None else arguments.seed
    load(arguments.model).new_voice(seed, arguments.pitch).save(arguments.output)
    say(f"Made the voice of seed {seed}. It is in {arguments.output}.")


def _learn_voice(arguments: argparse.Namespace) -> None:
    from ..audio.sources import find_recordings

    output, name = arguments.output, arguments.name
    if name is None and (output.suffix.lower() != ".voice" or output.is_dir()):
        raise VoiceGradError("Give an --output that ends in .voice for a voice file, or a --name for a checkpoint.")
    if name is None:
        _check_new_file(output)
    else:
        if arguments.keep_speech:
            raise VoiceGradError("--keep-speech is for a .voice file. A checkpoint holds no speech.")
        check_new_folder(output)
        if output.suffix.lower() == ".voice":
            say(f"With --name, {output} will be a checkpoint's folder. Leave --name out for a voice file.")
    model = load(arguments.model)
    clips = [file for clip in arguments.clips for file in (find_recordings(clip) if clip.is_dir() else [clip])]
    voice = model.learn_voice(clips, between=arguments.between, people=arguments.people)
    did = f"Learned {'a voice' if name is None else repr(name)} from {voice.seconds:.0f} seconds of speech."
    did = did if voice.seconds else "Read the voice."
    if name is None:
        recorded = voice.stored_with_recording if arguments.keep_speech is None else arguments.keep_speech
        voice.save(output, recorded)
        speech = "that recording too, which anyone who has the file can play" if recorded else "none of that recording"
        say(f"{did} {output} holds it, and {speech}.")
    else:
        model.with_voice(name, voice, arguments.description).save_pretrained(output)
        say(f"{did} The checkpoint is in {output}.")


def _remove_voice(arguments: argparse.Namespace) -> None:

    check_new_folder(arguments.output)
    load(arguments.model).without_voice(arguments.name).save_pretrained(arguments.output)
    say(f"Removed {arguments.name!r}. The checkpoint is in {arguments.output}.")


def _download(arguments: argparse.Namespace) -> None:

    check_new_folder(arguments.output)
    load(arguments.model).save_pretrained(arguments.output, offline=True)
    say(f"The checkpoint is in {arguments.output}, and needs no network.")


def register(commands: Commands, model: Parser) -> None:
    commands.add_parser("speakers", parents=[model], help="list the voices").set_defaults(handler=_speakers)

    learn = commands.add_parser("learn-voice", parents=[model], help="learn a voice from ten seconds of speech")
    learn.add_argument(
        "clips", nargs="+", type=Path, metavar="CLIP", help="of one person, who has agreed to it; or a .voice file"
    )
    learn.add_argument(
        "--output", type=Path, required=True, metavar="OUT", help="a new .voice file; with --name, a new folder"
    )
    learn.add_argument("--name", help="write a whole checkpoint instead, which has the voice under this id")
    learn.add_argument("--description", default="", help="with --name, a few words for the demo's list")
    add_between(learn, "learn from")
    add_one_person(learn)
    learn.add_argument(
        "--keep-speech",
        action=argparse.BooleanOptionalAction,
        help="store the recording in the .voice file, in place of synthetic sentences (default: only if a .voice "
        "file that is given has one)",
    )
    learn.set_defaults(handler=_learn_voice)

    new = commands.add_parser("new-voice", parents=[model], help="make a voice that belongs to nobody")
    new.add_argument("--output", type=Path, required=True, metavar="FILE.voice", help="a new voice file")
    new.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same voice")
    new.add_argument("--pitch", type=float, metavar="HZ", help="its median pitch, from 60 to 400")
    new.set_defaults(handler=_new_voice)

    remove = commands.add_parser("remove-voice", parents=[model], help="write a checkpoint without one of its voices")
    remove.add_argument("name", metavar="NAME", help="the voice's id")
    remove.add_argument("--output", type=Path, required=True, metavar="DIR", help="a new folder for the checkpoint")
    remove.set_defaults(handler=_remove_voice)

    download = commands.add_parser("download", parents=[model], help="write a checkpoint that needs no network")
    download.add_argument("--output", type=Path, required=True, metavar="DIR", help="a new folder for the checkpoint")
    download.set_defaults(handler=_download)

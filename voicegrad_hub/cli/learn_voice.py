"""`voicegrad learn-voice`."""

import argparse
from pathlib import Path

from ..support.errors import VoiceGradError
from ..support.terminal import Commands, say


def _learn_voice(arguments: argparse.Namespace) -> None:
    from ..audio.decoding.reading import find_recordings
    from ..model import VoiceGrad

    output = arguments.output
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise VoiceGradError(f"{output} already exists and is not an empty folder. Choose another output.")
    model = VoiceGrad.from_pretrained(arguments.model)
    clips = [file for clip in arguments.clips for file in (find_recordings(clip) if clip.is_dir() else [clip])]
    voice = model.learn_voice(clips)
    model.with_voice(arguments.name, voice, arguments.description).save_pretrained(output)
    say(f"Learned {arguments.name!r} from {voice.seconds:.0f} seconds of speech. The checkpoint is in {output}.")


def register(commands: Commands, model: argparse.ArgumentParser) -> None:
    learn = commands.add_parser("learn-voice", parents=[model], help="add a voice from ten seconds of speech")
    learn.add_argument("clips", nargs="+", type=Path, metavar="CLIP", help="of one person, who has agreed to it")
    learn.add_argument("--name", required=True, help="the new voice's id")
    learn.add_argument("--output", type=Path, required=True, metavar="DIR", help="a new folder for the checkpoint")
    learn.add_argument("--description", default="", help="a few words for the demo's list")
    learn.set_defaults(handler=_learn_voice)

"""`voicegrad convert`."""

import argparse
import os
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..support.errors import AudioError, LossWarning
from ..support.terminal import Commands, Parser, diverted, say
from ..support.text import printable, spelt_as_in
from .options import add_between, add_sampler, add_shifts, add_speaker, chosen_voice, load, named_voice

if TYPE_CHECKING:
    from ..conversion.result import Conversion
    from ..model import VoiceGrad
    from .destinations import Plan

_NAMED = 10  # files in a summary
_SETTINGS = (
    "background between turns sampler start_level bnf steps temperature guidance intonation pitch_shift "
    "formant_shift seed track sample_rate"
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


def _people(text: str, known: list[str]) -> Iterator[str]:
    """The names between the commas. An id or a file's name may have commas of its own."""
    parts = text.split(",")
    while parts:
        names = (spelt_as_in(",".join(parts[:count]).strip(), known) for count in range(len(parts), 0, -1))
        name = next((name for name in names if name in known or os.path.isfile(name)), parts[0].strip())
        yield name
        del parts[: name.count(",") + 1]


def _cast(model: "VoiceGrad", arguments: argparse.Namespace) -> Any:
    if arguments.people is not None:
        names = _people(arguments.people, model.speakers)
        return [None if name == "-" and name not in model.speakers else named_voice(model, name) for name in names]
    return chosen_voice(model, arguments)


def _save(result: "Conversion", target: Path, stems: bool) -> None:
    from ..audio.writing import write
    from .destinations import stems_of

    if stems:  # first, so that --resume finds an output only when its stems are there
        assert result.background is not None
        for file, audio in zip(stems_of(target), (result.audio - result.background, result.background), strict=True):
            write(file, audio, result.sample_rate, fine=True)
    result.save(target)


def _is_plain(source: Path | None, target: Path | None) -> bool:
    """From a file to a sound file. Those are converted side by side."""
    from ..audio.video import is_video

    return bool(source and target and source.is_file() and not is_video(target))


def _convert_one(
    model: "VoiceGrad", source: Path | None, target: Path, voice: Any, settings: dict[str, Any], stems: bool
) -> None:
    from ..audio.footage import Footage
    from ..audio.video import check_video, is_video

    if source and source.is_dir():
        raise AudioError(f"Found no recordings in {source}.")
    if not is_video(target):
        _save(model.convert(source or sys.stdin.buffer, voice, **settings), target, stems)
        return
    with tempfile.TemporaryDirectory() as folder:
        if source is None:  # its pictures are read more than once
            with (source := Path(folder, "standard input")).open("wb") as copy:
                shutil.copyfileobj(sys.stdin.buffer, copy)
        if source.is_file():  # otherwise the reader names the cause
            check_video(target, Footage(str(source), source))
        _save(model.convert(source, voice, **settings), target, stems)


def _to_convert(planned: "Plan", arguments: argparse.Namespace) -> list[tuple[Path | None, Path | None]]:
    """A name that was made up here replaces no file unasked."""
    existing = dict.fromkeys(target for _, target in planned.pairs if target and os.path.lexists(target))
    if existing and not (planned.named or arguments.overwrite or arguments.resume):
        first, *more = existing
        raise AudioError(
            f"Nothing was converted: {first} exists already{f', as do {len(more)} more outputs' * bool(more)}. "
            "Pass --overwrite to replace what exists, or --resume to skip it."
        )
    if existing and arguments.resume:
        say(f"Skipped {len(existing)} whose output exists.")
        return [pair for pair in planned.pairs if pair[1] not in existing]
    return planned.pairs


def _convert(arguments: argparse.Namespace) -> int:
    from ..model import attempts
    from .destinations import check_stems, plan

    suffix = arguments.format and f".{arguments.format}"
    references = [arguments.reference] if arguments.reference else []
    planned = plan(arguments.inputs, arguments.output, suffix, references)
    pairs = _to_convert(planned, arguments)
    if arguments.turns and len(planned.pairs) > 1:
        raise AudioError("--turns describes one recording, and there are several.")
    if arguments.stems:
        if arguments.background == "drop":
            raise AudioError("--stems writes the background, so it cannot go with --drop-background.")
        arguments.background = "keep"
        check_stems(planned, pairs, references, replace=arguments.overwrite or arguments.resume)
    model = load(arguments.model, device=arguments.device, vocoder=arguments.vocoder)
    settings = {name: value for name in _SETTINGS if (value := getattr(arguments, name)) is not None}
    voice, faults, done = _cast(model, arguments), list[str](), 0
    together = [pair for pair in pairs if _is_plain(*pair)] if len(pairs) > 1 else []
    results, plain = attempts(model, [source for source, _ in together if source], voice, **settings), set(together)
    try:
        with diverted(LossWarning, faults.append), closing(results):
            for source, target in pairs:
                try:
                    with nullcontext(target) if target else _standard_output(suffix or ".wav") as file:
                        if (source, target) in plain:
                            _save(next(results)(), file, arguments.stems)
                        else:
                            _convert_one(model, source, file, voice, settings, arguments.stems)
                except AudioError as error:
                    faults.append(str(error))
                    continue
                done += 1
                if target:
                    print(printable(f"{source or '-'} -> {target}"), flush=True)
    except KeyboardInterrupt:
        if not planned.named:  # after --overwrite, what exists may be an older run's
            say(f"To go on, run the same command {'again' if arguments.overwrite else 'with --resume'}.")
        raise
    finally:
        if len(planned.pairs) > 1 or planned.passed_over:
            say(f"Converted {done} of {len(pairs)} recordings.")
        if planned.passed_over:
            say(_passed_over(planned.passed_over))
        for fault in faults:
            say(f"voicegrad: {fault}")
    return int(bool(faults))


def register(commands: Commands, model: Parser) -> None:
    convert = commands.add_parser("convert", parents=[model], help="convert recordings")
    convert.add_argument(
        "inputs", nargs="+", metavar="IN", help="audio or video files, folders of them, or - for a pipe"
    )
    voice = add_speaker(convert)
    voice.add_argument(
        "--people",
        metavar="A,B",
        help="an id or a .voice file for each person, numbered as by `voicegrad turns`; - leaves one as recorded",
    )
    convert.add_argument(
        "--output", required=True, metavar="OUT", help="a file, whose name sets the format; a folder; or - for a pipe"
    )
    existing = convert.add_mutually_exclusive_group()
    existing.add_argument("--overwrite", action="store_true", help="replace files that are in the output folder")
    existing.add_argument("--resume", action="store_true", help="skip the recordings whose output exists")
    background = convert.add_mutually_exclusive_group()
    for choice, effect in (
        ("keep", "put the music and noise back under the new voice (the default for a video)"),
        ("drop", "remove the music and noise (the default for audio files)"),
    ):
        background.add_argument(
            f"--{choice}-background", dest="background", action="store_const", const=choice, help=effect
        )
    convert.add_argument(
        "--stems", action="store_true", help="also write OUT-voice.wav and OUT-background.wav, which add up to OUT"
    )
    add_between(convert, "convert")
    convert.add_argument("--turns", type=Path, metavar="FILE", help="with --people, who speaks when, as an RTTM file")
    formats = ["wav", "flac", "ogg", "opus", "mp3", "m4a", "webm", "mp4", "mov", "mkv"]
    convert.add_argument("--format", choices=formats, help="for an output folder or a pipe (default: wav)")
    convert.add_argument(
        "--track", type=int, metavar="N", help="the sound track, counted from 1 (default: the one with speech)"
    )
    add_sampler(convert)
    convert.add_argument(
        "--sample-rate",
        type=int,
        metavar="HZ",
        help="of the output (default: the source's, and at least 16000)",
    )
    add_shifts(convert)
    convert.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same audio")
    convert.add_argument(
        "--vocoder", metavar="V", help="a HiFi-GAN folder or Hub id to use instead of the model's vocoder"
    )
    convert.add_argument("--device", default="auto", help="auto (the default), cpu, cuda or mps")
    convert.set_defaults(handler=_convert)

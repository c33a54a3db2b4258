"""`voicegrad live`."""

import argparse
import errno
import os
import sys
import time
from contextlib import ExitStack, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..support.errors import VoiceGradError
from ..support.terminal import Commands, Parser, say
from ..support.text import printable, spelt_as_in
from .options import add_shifts, add_speaker, chosen_voice, load

if TYPE_CHECKING:
    from ..audio.mel import Samples


class _ReaderLeft(Exception):
    """Whatever read standard output has had enough."""


def _to_standard_output(samples: "Samples") -> None:
    from ..audio.devices import to_pcm

    try:
        sys.stdout.buffer.write(to_pcm(samples))
        sys.stdout.buffer.flush()
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows gives the second for a closed pipe
            raise
        raise _ReaderLeft from error


def _live(arguments: argparse.Namespace) -> None:
    from ..audio.devices import Loudspeaker, Microphone, device_list, pcm_blocks

    if arguments.list_devices:
        print(*map(printable, device_list()), sep="\n")
        return
    import torch

    from .live_controls import Desk, Meter, keyboard

    rate, piped_in, piped_out = arguments.sample_rate, arguments.input_device == "-", arguments.output_device == "-"
    if (piped_in and sys.stdin.isatty()) or (piped_out and sys.stdout.isatty()):
        raise VoiceGradError("With - for a device, raw sound goes through a pipe or a file, and this is a terminal.")
    model = load(arguments.model)
    with redirect_stdout(sys.stderr):  # it may download the content encoder
        voice = chosen_voice(model, arguments)
    torch.set_num_threads(1)  # a step is too small to share, and the call or game needs the other cores
    stream = model.stream(
        voice,
        sample_rate=rate,
        pitch_shift=arguments.pitch_shift,
        formant_shift=arguments.formant_shift,
        seed=arguments.seed,
    )
    model.stream(voice).flush()  # the first step is slow, and would be a dropout

    voices: list[tuple[str, Any]] = [(id, id) for id in model.speakers]
    if not isinstance(voice, str):
        voices.insert(
            0, ("blend" if isinstance(voice, dict) else Path(arguments.reference or arguments.speaker).stem, voice)
        )
    first = model.speakers.index(spelt_as_in(voice, model.speakers)) if isinstance(voice, str) else 0
    desk = Desk(stream, voices, first, arguments.pitch_shift, arguments.real_voice_key, arguments.formant_shift)

    microphone = None if piped_in else Microphone(arguments.input_device, rate)
    outputs = [] if piped_out else [arguments.output_device]
    outputs += [arguments.monitor or None] * (arguments.monitor is not None)
    loudspeakers = [Loudspeaker(name, rate, paced=piped_in) for name in outputs]
    devices = [device for device in (*loudspeakers, microphone) if device]
    standard_input: Any = sys.stdin.buffer
    writers = [_to_standard_output] * piped_out + [loudspeaker.write for loudspeaker in loudspeakers]
    meter = Meter(desk, lambda: sum(device.backlog.dropouts for device in devices))
    with ExitStack() as stack:
        for device in devices:
            stack.enter_context(device.opened())
        pressed = stack.enter_context(keyboard())
        say(f"Live at {rate} Hz. The conversion's own delay is {1000 * stream.latency:.0f} ms. Ctrl-C stops.")
        if pressed:
            say(desk.keys())
        stack.callback(meter.close)
        try:
            for block in microphone.blocks() if microphone else pcm_blocks(standard_input):
                if "q" in (keys := pressed() if pressed else []):
                    return
                for key in keys:
                    desk.press(key)
                start = time.perf_counter()
                mixed = desk.mixed(block)
                meter.add(block, time.perf_counter() - start)
                for write in writers:
                    write(mixed)
            rest = stream.flush() * (not desk.muted and not desk.real)
            for write in writers:
                write(rest)
            for loudspeaker in loudspeakers:
                loudspeaker.finish()
        except KeyboardInterrupt:
            pass
        except _ReaderLeft:  # Python would complain again as it exits
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def register(commands: Commands, model: Parser) -> None:
    live = commands.add_parser("live", parents=[model], help="speak, and be heard at once in another voice")
    voice = add_speaker(live)
    voice.add_argument("--list-devices", action="store_true", help="list the sound devices, and stop")
    for kind in ("input", "output"):
        live.add_argument(
            f"--{kind}-device", metavar="D", help=f"a number, part of a name, or - for s16le mono on standard {kind}"
        )
    live.add_argument(
        "--monitor",
        nargs="?",
        const="",
        metavar="D",
        help="also play what goes out on this device, or the default one, to hear yourself while sending to a cable",
    )
    live.add_argument("--real-voice-key", action="store_true", help="let the key r send your real voice")
    live.add_argument("--sample-rate", type=int, default=48_000, metavar="HZ", help="of both (default: 48000)")
    add_shifts(live)
    live.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same audio")
    live.set_defaults(handler=_live)

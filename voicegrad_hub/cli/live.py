"""`voicegrad live`."""

import argparse
import math
import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..support.errors import VoiceGradError
from ..support.terminal import Commands, say
from ..support.text import printable

if TYPE_CHECKING:
    from ..audio.mel import Samples

_REFRESH = 0.25  # seconds of sound


class _Meter:
    """A line in the terminal that shows the input's level, the load and the dropouts."""

    def __init__(self, rate: int, dropouts: Callable[[], int]) -> None:
        self.rate, self.dropouts = rate, dropouts
        self.sound = self.work = self.peak = self.loudest = 0.0
        self.shown = 0.0, 0.0

    def add(self, block: "Samples", work: float) -> None:
        self.sound, self.work = self.sound + len(block) / self.rate, self.work + work
        self.peak = max(self.peak, float(abs(block).max(initial=0)))
        self.loudest = max(self.loudest, self.peak)
        if self.sound >= self.shown[0] + _REFRESH and sys.stderr.isatty():
            load, level = (self.work - self.shown[1]) / (self.sound - self.shown[0]), _decibels(self.peak)
            bar = "#" * min(round(20 + level / 3), 20)
            line = f"\rlevel [{bar:20}] {level:4.0f} dB, load {load:4.0%}, dropouts {self.dropouts()} "
            print(line, end="", file=sys.stderr, flush=True)
            self.shown, self.peak = (self.sound, self.work), 0.0

    def close(self) -> None:
        if self.shown[0]:
            print(file=sys.stderr)
        say(
            f"Converted {self.sound:.1f} s. Peak level {_decibels(self.loudest):.0f} dB, "
            f"load {self.work / max(self.sound, 1e-9):.0%}, dropouts {self.dropouts()}."
        )


def _decibels(peak: float) -> float:
    return 20 * math.log10(max(peak, 1e-5))


def _to_standard_output(samples: "Samples") -> None:
    from ..audio.pcm import to_pcm

    sys.stdout.buffer.write(to_pcm(samples))
    sys.stdout.buffer.flush()


def _live(arguments: argparse.Namespace) -> None:
    from ..audio.devices import Loudspeaker, Microphone, device_list
    from ..audio.pcm import pcm_blocks

    if arguments.list_devices:
        print(*map(printable, device_list()), sep="\n")
        return
    import torch

    from ..model import VoiceGrad

    rate, piped_in, piped_out = arguments.sample_rate, arguments.input_device == "-", arguments.output_device == "-"
    if (piped_in and sys.stdin.isatty()) or (piped_out and sys.stdout.isatty()):
        raise VoiceGradError("With - for a device, raw sound goes through a pipe or a file, and this is a terminal.")
    with redirect_stdout(sys.stderr):  # a library's chatter must not end up in piped audio
        model = VoiceGrad.from_pretrained(arguments.model)
        voice = model.learn_voice(arguments.reference) if arguments.reference else arguments.speaker
    torch.set_num_threads(1)  # a step is too small to share, and the call or game needs the other cores
    stream = model.stream(voice, sample_rate=rate, pitch_shift=arguments.pitch_shift, seed=arguments.seed)
    model.stream(voice).flush()  # the first step is slow, and would be a dropout

    microphone = None if piped_in else Microphone(arguments.input_device, rate)
    loudspeaker = None if piped_out else Loudspeaker(arguments.output_device, rate, paced=piped_in)
    devices = [device for device in (loudspeaker, microphone) if device]
    standard_input: Any = sys.stdin.buffer
    write = loudspeaker.write if loudspeaker else _to_standard_output
    meter = _Meter(rate, lambda: sum(device.backlog.dropouts for device in devices))
    with ExitStack() as stack:
        for device in devices:
            stack.enter_context(device.opened)
        say(f"Live at {rate} Hz. The conversion's own delay is {1000 * stream.latency:.0f} ms. Ctrl-C stops.")
        stack.callback(meter.close)
        try:
            for block in microphone.blocks() if microphone else pcm_blocks(standard_input):
                start = time.perf_counter()
                converted = stream.push(block)
                meter.add(block, time.perf_counter() - start)
                write(converted)
            write(stream.flush())
            if loudspeaker:
                loudspeaker.finish()
        except KeyboardInterrupt:
            pass
        except BrokenPipeError:  # the reader has had enough, and Python would complain again as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def register(commands: Commands, model: argparse.ArgumentParser) -> None:
    live = commands.add_parser("live", parents=[model], help="speak, and be heard at once in another voice")
    voice = live.add_mutually_exclusive_group(required=True)
    voice.add_argument("--speaker", metavar="ID", help="the voice; `voicegrad speakers` lists them")
    voice.add_argument("--reference", type=Path, metavar="CLIP", help="or ten seconds of someone who has agreed to it")
    voice.add_argument("--list-devices", action="store_true", help="list the sound devices, and stop")
    for kind in ("input", "output"):
        live.add_argument(
            f"--{kind}-device", metavar="D", help=f"a number, part of a name, or - for s16le mono on standard {kind}"
        )
    live.add_argument("--sample-rate", type=int, default=48_000, metavar="HZ", help="of both (default: 48000)")
    live.add_argument("--pitch-shift", type=float, default=0.0, metavar="SEMITONES", help="from -12 to 12")
    live.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same audio")
    live.set_defaults(handler=_live)

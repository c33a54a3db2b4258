"""A Space on ZeroGPU, under the real `spaces` package. Its scheduler is mocked, and it logs each call's seconds.

There is no CUDA here, so a worker can run only if the model has stayed on the CPU. With `moved`, it goes to the
package's fake GPU as it would on the Hub, and nothing may ask for a worker.
"""

import os
import sys
from pathlib import Path

import torch

if not torch.version.cuda:  # `spaces` takes a CUDA build for granted
    torch.version.cuda, torch._C._cuda_init, torch.cuda._is_in_bad_fork = "12.8", None, bool

from spaces.zero import client
from spaces.zero import torch as gpu
from spaces.zero.api import ScheduleResponse

from voicegrad_hub import VoiceGrad
from voicegrad_hub.demo import build


def schedule(task_id, request=None, duration=None, gpu_size=None):
    with open("asked", "a") as log:
        print(duration.total_seconds(), file=log)
    return ScheduleResponse(idle=False, nvidiaIndex=0, nvidiaUUID="gpu", allowToken="token")


def allow(token):
    """In the worker. The scheduler kills one that overruns."""
    if Path("overrun").exists():
        os._exit(1)
    os.rename(sys.argv[1], f"{sys.argv[1]}-hidden")  # Whisper's folder, which a worker must not need again


def release(token, **_):
    if os.path.exists(hidden := f"{sys.argv[1]}-hidden"):
        os.rename(hidden, sys.argv[1])


client.schedule, client.allow, client.release, client.startup_report = schedule, allow, release, lambda: None
client.get_duration_seconds = lambda duration, gpu_size: duration.total_seconds()
gpu.init = gpu.move = lambda *_, **__: None
if "moved" not in sys.argv:
    move = VoiceGrad.to
    VoiceGrad.to = lambda self, device: self if device == "cuda" else move(self, device)
demo = build("model")
if "moved" in sys.argv:
    from voicegrad_hub import examples

    service = demo.service
    assert next(service.model.parameters()).device.type == "cuda"
    voice = service.voice(str(examples.WOMAN), agreed=True)[0]
    service.locally(voice.save, "her.voice")
    assert service.for_the_browser(service.voice("her.voice", agreed=True)[0]).stat().st_size
    assert service.sample("slt").stat().st_size
else:
    demo.launch()

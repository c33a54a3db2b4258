"""All that `voicegrad export` writes: the graph, its voices, the page and its runtime."""

import base64
import hashlib
import json
import re
import shutil
import subprocess
import tarfile
import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path

import torch

from ..conversion.engine import Engine
from ..conversion.settings import Speaker, shares_of
from ..conversion.stream_step import Converter, flat_voice
from ..examples import GREETING
from ..hub.checkpoint import read_checkpoint
from ..networks.config import Capabilities, Config
from ..networks.models import Networks
from ..networks.streaming_decoder import LiveVoice
from ..networks.top_band import FULL_RATE
from ..support.errors import VoiceGradError, VoiceGradWarning
from ..support.files import replacing, write_durably
from ..support.optional import require
from ..web import FAIR_USE, PAGE_FILES

PACKAGE = "onnxruntime-web@1.31.1"
FOLDER = "runtime"
_CDN = f"https://cdn.jsdelivr.net/npm/{PACKAGE}/dist"
_FILES = {  # each one's name, size and SHA-256
    "script": ("ort.wasm.bundle.min.mjs", 77_024, "Ub1xaBdXZzJKsKz8/EypSglqOCbj66yczE8ZXrhl+N0="),
    "wasm": ("ort-wasm-simd-threaded.wasm", 14_848_852, "S4hMIDsPpI0Fe+MzLGVRP/hao8W93WlGrMD6t+zaAB0="),
}


def _from_npm() -> dict[str, bytes]:
    if not (npm := shutil.which("npm")):
        raise OSError("npm is not installed")
    with tempfile.TemporaryDirectory() as folder:
        command = [npm, "pack", PACKAGE, "--prefer-offline", "--ignore-scripts", "--fetch-retries=0"]
        if subprocess.run(command, cwd=folder, capture_output=True, timeout=600).returncode:
            raise OSError(f"`npm pack {PACKAGE}` failed")
        found = {}
        with tarfile.open(next(Path(folder).glob("*.tgz"))) as archive:
            for name, _, digest in _FILES.values():
                file = archive.extractfile(f"package/dist/{name}")
                found[name] = file.read() if file else b""
                if base64.b64encode(hashlib.sha256(found[name]).digest()).decode() != digest:
                    raise OSError(f"npm gave another {name} than the one that was tested")
    return found


def runtime() -> tuple[dict[str, bytes], dict[str, dict[str, object]]]:
    """The files to put in the folder, and where the page finds each part."""
    try:
        files, place = {f"{FOLDER}/{name}": content for name, content in _from_npm().items()}, FOLDER
    except (OSError, subprocess.SubprocessError, tarfile.TarError, KeyError, StopIteration) as error:
        files, place = {}, _CDN
        message = f"The page will load {PACKAGE} from jsDelivr, since {error}. With npm, the folder holds its own copy."
        warnings.warn(message, VoiceGradWarning, stacklevel=2)
    parts = {
        part: {"url": f"{place}/{name}", "size": size, "integrity": f"sha256-{digest}"}
        for part, (name, size, digest) in _FILES.items()
    }
    return files, parts


GRAPH, VOICES, PAGE, SAMPLE = "stream.onnx", "voices.json", "page.json", "sample.flac"
VOICE_FILE = re.compile(r"voices/[0-9a-f]+\.f32")


def _told(engine: Engine, voice: Speaker) -> LiveVoice:
    return engine.ours.live_voice(engine.voice(shares_of(voice, engine.config.speakers)))


@torch.no_grad()
def voice_input(engine: Engine, voice: Speaker) -> bytes:
    """The graph's `voice` input."""
    return flat_voice(_told(engine.on_cpu(), voice)).numpy().astype("<f4").tobytes()


def _part(url: str, content: bytes) -> dict[str, object]:
    """What the page needs to download a file and check it."""
    digest = base64.b64encode(hashlib.sha256(content).digest()).decode()
    return {"url": url, "size": len(content), "integrity": f"sha256-{digest}"}


def exported(config: Config, networks: Networks) -> dict[str, bytes]:
    """Each file's content, by its name.

    A voice's file is named by its hash, so that no old list of voices and no browser's cache can lead to another voice.
    """
    Capabilities.of(config.architecture).require("streams", config.speakers)
    require("onnxscript", "Exporting", "export")
    from .graph import FullRateStep, graph_of

    engine = Engine(config, networks.requires_grad_(False), "float32", None)
    with torch.no_grad():
        step = FullRateStep(engine.for_streams("converter", Converter), _told(engine, config.speakers[0])).eval()
        graph = graph_of(step)
    voices = [voice_input(engine, id) for id in config.speakers]
    hashes = (hashlib.sha256(voice).hexdigest()[:16] for voice in voices)
    names = {id: f"voices/{digest}.f32" for id, digest in zip(config.speakers, hashes, strict=True)}
    (runtime_files, parts), sample = runtime(), GREETING.read_bytes()
    page = {
        "rate": FULL_RATE,
        "step": step.size,
        "state": step.state_size,
        "lag": step.lag,
        "voices": [
            {"id": voice.id, "description": voice.description, **_part(names[voice.id], content)}
            for voice, content in zip(config.voices, voices, strict=True)
        ],
        "sample": _part(SAMPLE, sample),
        "parts": {**parts, "graph": _part(GRAPH, graph)},
        "fairUse": FAIR_USE,
        "credits": [f"{each.name}. {each.credit}" for each in config.datasets],
        "license": config.license,
    }
    return {
        GRAPH: graph,
        SAMPLE: sample,
        **dict(zip(names.values(), voices, strict=True)),
        **runtime_files,
        **{file.name: file.read_bytes() for file in PAGE_FILES},
        **{name: json.dumps(table, indent=1).encode() for name, table in ((VOICES, names), (PAGE, page))},
    }


def export(checkpoint: Path, output: Path) -> None:
    """An earlier export in `output` is replaced, and its voices go. Nothing else there is."""
    ours = (GRAPH, VOICES, PAGE, SAMPLE, *(file.name for file in PAGE_FILES))
    if output.exists() and not output.is_dir():
        raise VoiceGradError(f"Cannot export into {output}: it is not a folder.")
    if not (output / GRAPH).exists() and (taken := [name for name in ours if (output / name).exists()]):
        raise VoiceGradError(f"Cannot export into {output}: its {taken[0]} would be lost. Choose another folder.")
    files = exported(*read_checkpoint(checkpoint))
    with ExitStack() as renames:  # none happens until every file is on the disk
        for name, content in reversed(files.items()):
            (output / name).parent.mkdir(parents=True, exist_ok=True)
            write_durably(renames.enter_context(replacing(output / name)), content)
    for file in (output / "voices").iterdir():
        if VOICE_FILE.fullmatch(name := f"voices/{file.name}") and name not in files:
            file.unlink()

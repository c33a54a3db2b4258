"""The page's copy of onnxruntime-web, which comes from its makers' npm package."""

import base64
import hashlib
import shutil
import subprocess
import tarfile
import tempfile
import warnings
from pathlib import Path

from ..support.errors import VoiceGradWarning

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

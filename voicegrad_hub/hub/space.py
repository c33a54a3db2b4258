"""Publishing the demo as a Hugging Face Space."""

import importlib.metadata
import re
from pathlib import Path

from huggingface_hub import CommitOperationAdd, HfApi, SpaceHardware

from ..support.errors import CheckpointError
from ..support.text import markdown
from .card import template, with_metadata
from .locating import CONFIG_FILE, hub_errors

_PYTHON = "3.10"  # the version that ZeroGPU documents


def _files(model_id: str) -> dict[str, Path | bytes]:
    """A Space installs requirements.txt before it has its other files, so the package goes beside app.py, as source."""
    package = Path(__file__).parents[1]
    files: dict[str, Path | bytes] = {name: template(name) for name in ("app.py", "requirements.txt", "model_card.md")}
    for path in sorted(package.rglob("*")):
        inside = path.relative_to(package)
        if path.is_file() and not {"pretrained", "templates", "__pycache__"} & set(inside.parts):
            files[f"{package.name}/{inside.as_posix()}"] = path
    try:
        gradio = importlib.metadata.version("gradio")
    except importlib.metadata.PackageNotFoundError:
        gradio = re.findall(r"gradio>=([\d.]+)", template("requirements.txt").read_text(encoding="utf-8"))[0]
    metadata = {
        "title": "VoiceGrad",
        "short_description": "Hear your own words in another voice",
        "sdk": "gradio",
        "sdk_version": gradio,
        "python_version": _PYTHON,
        "app_file": "app.py",
        "models": [model_id],
    }
    body = f"A VoiceGrad demo of {markdown(model_id)}. The variable `VOICEGRAD_MODEL` chooses the model.\n"
    return {**files, "README.md": with_metadata(metadata, body).encode()}


def push_space(space_id: str, model_id: str, hardware: str | None, private: bool, token: str | None) -> str:
    """Create or update a Space that serves a model from the Hub. Returns its URL."""
    if hardware is not None and hardware not in (known := [choice.value for choice in SpaceHardware]):
        raise CheckpointError(f"Unknown hardware {hardware!r}. The Hub offers: {', '.join(known)}.")
    api = HfApi(token=token)
    with hub_errors(f"push the Space {space_id!r}"):
        if Path(model_id).is_absolute() or not api.file_exists(model_id, CONFIG_FILE):
            raise CheckpointError(f"The Hub has no model {model_id!r}. Publish it first, with `voicegrad push`.")
        wanted = SpaceHardware(hardware) if hardware else None
        url = api.create_repo(
            space_id,
            repo_type="space",
            space_sdk="gradio",
            space_hardware=wanted,
            private=private or None,
            exist_ok=True,
        )
        api.add_space_variable(url.repo_id, "VOICEGRAD_MODEL", model_id)
        operations = [CommitOperationAdd(name, content) for name, content in _files(model_id).items()]
        api.create_commit(url.repo_id, operations, commit_message="Upload the VoiceGrad demo", repo_type="space")
        if wanted:  # a Space that already existed kept its own
            api.request_space_hardware(url.repo_id, wanted)
    return str(url)

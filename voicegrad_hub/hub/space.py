"""Publishing the demo as a Hugging Face Space."""

import importlib.metadata
import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi, RepoUrl, SpaceHardware
from huggingface_hub.errors import HfHubHTTPError

from ..networks.config import Capabilities
from ..support.errors import CheckpointError
from ..support.text import markdown
from .card import template
from .checkpoint import read_checkpoint
from .edits import split_header
from .locating import CARD_FILE, CONFIG_FILE, download, hub_errors
from .pushing import Announce, Contents, open_repository, tell_of_history, text_on_hub

LIVE_FOLDER = "live"  # of a Gradio Space, for the export that its Live tab serves
_PYTHON = "3.12"  # ZeroGPU has only this and 3.10
_OLDEST_GRADIO = (6, 33, 0)
_UNMETERED = (None, "cpu-basic", "zero-a10g")
_SLEEP_SECONDS = 900
# Our own lines, and the one that the Hub gives a new Space.
_STATIC = "VoiceGrad, running in the browser."
_UNWRITTEN = (
    rf"(A VoiceGrad demo of \S+ The variable \S+ chooses the model\.|{_STATIC}|Check out the configuration \w+ at \S+)?"
)


def _gradio_version() -> str:
    """The one that the demo runs on here, if that is a release that will do."""
    version: tuple[int, ...] = _OLDEST_GRADIO
    with suppress(importlib.metadata.PackageNotFoundError):
        if match := re.fullmatch(r"(\d+)\.(\d+)\.(\d+)", importlib.metadata.version("gradio")):
            version = max(version, tuple(map(int, match.groups())))
    return ".".join(map(str, version))


def _card(old: str, settings: dict[str, object], words: str) -> str:
    """The header's `settings`, which the Space needs, are ours. The rest of an existing card is its owner's."""
    header, body = split_header(old)
    try:
        theirs = dict(yaml.safe_load(header) or {})
    except (yaml.YAMLError, TypeError, ValueError, RecursionError) as error:
        raise CheckpointError("The header of the Space's README.md is not a YAML table. Mend it first.") from error
    metadata = {
        "title": "VoiceGrad",
        "short_description": "Hear your own words in another voice",
        **theirs,
        **settings,
    }
    if re.fullmatch(_UNWRITTEN, body.strip()):
        body = words + "\n"
    return f"---\n{yaml.safe_dump(metadata, sort_keys=False, width=1 << 30)}---\n\n" + body.lstrip("\n")


def _files(model_id: str, old_card: str = "") -> dict[str, Path | bytes]:
    """A Space installs requirements.txt before it has its other files, so the package goes beside app.py, as source."""
    package = Path(__file__).parents[1]
    files: dict[str, Path | bytes] = {name: template(name) for name in ("app.py", "requirements.txt", "model_card.md")}
    for path in sorted(package.rglob("*")):
        inside = path.relative_to(package)
        if path.is_file() and not {"pretrained", "templates", "__pycache__"} & set(inside.parts):
            files[f"{package.name}/{inside.as_posix()}"] = path
    settings: dict[str, object] = {
        "sdk": "gradio",
        "sdk_version": _gradio_version(),
        "python_version": _PYTHON,
        "app_file": "app.py",
        "models": [model_id],
    }
    words = f"A VoiceGrad demo of {markdown(model_id)}. The variable `VOICEGRAD_MODEL` chooses the model."
    return {**files, CARD_FILE: _card(old_card, settings, words).encode(errors="surrogateescape")}


def sleep_time_for(hardware: str | None, seconds: int | None) -> int | None:
    """Unless it is told to sleep, paid hardware runs and is charged for around the clock."""
    if hardware in _UNMETERED:
        if seconds is not None:
            raise CheckpointError("A sleep time needs paid --hardware. The Hub decides when other Spaces sleep.")
        return None
    if seconds is not None and seconds < 1 and seconds != -1:
        raise CheckpointError(f"The sleep time must be a number of seconds above 0, or -1 for never, not {seconds}.")
    return seconds or _SLEEP_SECONDS


@contextmanager
def _explaining_payment(hardware: str | None) -> Iterator[None]:
    try:
        yield
    except HfHubHTTPError as error:
        if error.response.status_code != 402:
            raise
        said = f" It says: {error.server_message}" if error.server_message else ""
        raise CheckpointError(
            f"The Hub wants payment for a Space on {hardware or 'cpu-basic'}. A free account can host two Spaces, "
            "with `--hardware zero-a10g`, once its email is verified and it is 30 days old. Other Gradio Spaces need "
            f"a paid plan, and hardware beyond cpu-basic needs a way to pay too.{said}"
        ) from error


def push_space(
    space_id: str,
    model_id: str,
    hardware: str | None,
    private: bool | None,
    token: str | None,
    announce: Announce,
    export: Callable[[Path], dict[str, bytes]],
    sleep_time: int | None = None,
    own_voices: bool = True,
) -> str:
    """Create or update a Space that serves a model from the Hub. Returns its URL.

    `export` gives the files of a checkpoint's export.
    """
    if hardware is not None and hardware not in (known := [choice.value for choice in SpaceHardware]):
        raise CheckpointError(f"Unknown hardware {hardware!r}. The Hub offers: {', '.join(known)}.")
    api, sleep_time = HfApi(token=token), sleep_time_for(hardware, sleep_time)
    with hub_errors(f"push the Space {space_id!r}"), _explaining_payment(hardware):
        if Path(model_id).is_absolute() or not api.file_exists(model_id, CONFIG_FILE):
            raise CheckpointError(f"The Hub has no model {model_id!r}. Publish it first, with `voicegrad push`.")
        wanted = SpaceHardware(hardware) if hardware else None
        config, networks = read_checkpoint(checkpoint := download(model_id, token=token))
        contents = Contents(config.added_people, model_id)
        live = export(checkpoint) if Capabilities.of(config.architecture).streams else {}
        settings = {"space_sdk": "gradio", "space_hardware": wanted, "space_sleep_time": sleep_time}
        url = open_repository(api, space_id, "space", private, contents, announce, **settings)
        files = _files(model_id, text_on_hub(api, url.repo_id, CARD_FILE, repo_type="space"))
        api.add_space_variable(url.repo_id, "VOICEGRAD_MODEL", model_id)
        if not own_voices:  # pushing again without the flag must not turn them back on
            api.add_space_variable(url.repo_id, "VOICEGRAD_OWN_VOICES", "off")
        _commit(api, url, files, live, f"{LIVE_FOLDER}/", "Upload the VoiceGrad demo")
        if wanted:  # a Space that already existed kept its own
            api.request_space_hardware(url.repo_id, wanted, sleep_time=sleep_time)
    return str(url)


def _voice_files(listing: str | bytes) -> dict[str, str]:
    """What an export's voices.json holds: each voice's file, by its id."""
    with suppress(ValueError, AttributeError):
        return {id: name for id, name in json.loads(listing).items() if name.startswith("voices/")}
    return {}


def _commit(
    api: HfApi, url: RepoUrl, files: Mapping[str, Path | bytes], export: dict[str, bytes], place: str, message: str
) -> None:
    """Upload `files`, and an `export` whose names are put after `place`. The voices of an earlier export go."""
    old = _voice_files(text_on_hub(api, url.repo_id, f"{place}voices.json", repo_type="space"))
    export = export or ({"voices.json": b"{}"} if old else {})
    everything = {**files, **{place + name: content for name, content in export.items()}}
    operations: list[Any] = [CommitOperationAdd(name, content) for name, content in everything.items()]
    operations += [CommitOperationDelete(place + name) for name in sorted(set(old.values()) - export.keys())]
    api.create_commit(url.repo_id, operations, commit_message=message, repo_type="space")
    tell_of_history(url, old, _voice_files(export.get("voices.json", "")))


def push_static_space(
    space_id: str,
    files: dict[str, bytes],
    contents: Contents,
    private: bool | None,
    token: str | None,
    announce: Announce,
) -> str:
    """Create or update a Space of an export's `files`. Returns its URL."""
    api = HfApi(token=token)
    with hub_errors(f"push the Space {space_id!r}"):
        url = open_repository(api, space_id, "space", private, contents, announce, space_sdk="static")
        old_card = text_on_hub(api, url.repo_id, CARD_FILE, repo_type="space")
        card = _card(old_card, {"sdk": "static", "app_file": "index.html"}, _STATIC).encode(errors="surrogateescape")
        _commit(api, url, {CARD_FILE: card}, files, "", "Upload the VoiceGrad page")
    return str(url)

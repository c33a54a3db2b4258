"""Publishing a model on the Hub."""

import json
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..support.errors import VoiceGradWarning
from .edits import edits, is_ours, read_card
from .locating import CARD_FILE, CONFIG_FILE, hub_errors
from .visibility import Announce, Contents, open_repository, tell_of_history

if TYPE_CHECKING:
    from huggingface_hub import HfApi

Patterns = list[str] | str | None


def text_on_hub(api: "HfApi", repo_id: str, name: str, **where: Any) -> str:
    """Empty if there is none. The cache is passed by, since an old copy would hide the latest edits."""
    from huggingface_hub.errors import RemoteEntryNotFoundError

    with tempfile.TemporaryDirectory() as cache:
        try:
            return read_card(Path(api.hf_hub_download(repo_id, name, cache_dir=cache, **where)))
        except RemoteEntryNotFoundError:
            return ""


def _voices_in(config: str) -> list[str]:
    """There are none in what is not a config of ours."""
    with suppress(ValueError, KeyError, TypeError):
        return [str(voice["id"]) for voice in json.loads(config)["voices"]]
    return []


def _card_to_update(remote: str, folder: Path | None) -> str:
    """The one that has all the edits. If neither has, the Hub's, as nothing else holds its text."""
    local = read_card(folder / CARD_FILE) if folder else ""
    if not edits(local) or not is_ours(local) and "library_name: voicegrad-hub" in local:
        return remote
    if edits(remote) <= edits(local):
        return local
    if not edits(local) <= edits(remote):
        warnings.warn(
            f"The README.md on the Hub has edits of its own, so those in {folder} were not pushed. "
            "To replace it, use `hf upload`.",
            VoiceGradWarning,
            stacklevel=2,
        )
    return remote


def push(
    save: Callable[[Path, str], object],
    repo_id: str,
    card_folder: Path | None,
    contents: Contents,
    *,
    private: bool | None = None,
    token: str | None = None,
    branch: str | None = None,
    create_pr: bool | None = None,
    commit_message: str = "Upload a VoiceGrad model",
    announce: Announce | None = None,
    allow_patterns: Patterns = None,
    ignore_patterns: Patterns = None,
    delete_patterns: Patterns = None,
) -> str:
    """Upload what `save(folder, repo_id)` writes, in one commit. `card_folder` may hold an edited card."""
    from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi
    from huggingface_hub.utils import filter_repo_objects

    api = HfApi(token=token)
    with hub_errors(f"push to {repo_id!r}"), tempfile.TemporaryDirectory() as folder:
        url = open_repository(api, repo_id, "model", private, contents, announce)
        repo_id = url.repo_id
        if branch:
            api.create_branch(repo_id, branch=branch, exist_ok=True)
        card = _card_to_update(text_on_hub(api, repo_id, CARD_FILE, revision=branch), card_folder)
        Path(folder, CARD_FILE).write_text(card, encoding="utf-8", errors="surrogateescape", newline="\n")
        save(Path(folder), repo_id)
        before = _voices_in(text_on_hub(api, repo_id, CONFIG_FILE, revision=branch))
        after = _voices_in(Path(folder, CONFIG_FILE).read_text("utf-8"))
        # `upload_folder` would do this, but it opens pull requests only against main, and may make several commits.
        saved = sorted(file.name for file in Path(folder).iterdir())
        added = list(filter_repo_objects(saved, allow_patterns=allow_patterns, ignore_patterns=ignore_patterns))
        there = api.list_repo_files(repo_id, revision=branch) if delete_patterns else []
        deleted = set(filter_repo_objects(there, allow_patterns=delete_patterns)) - {*added, ".gitattributes"}
        operations: list[Any] = [CommitOperationDelete(name, is_folder=False) for name in sorted(deleted)]
        operations += [CommitOperationAdd(name, Path(folder, name)) for name in added]
        commit = api.create_commit(
            repo_id, operations, commit_message=commit_message, revision=branch, create_pr=create_pr
        )
    tell_of_history(url, before, after, branch)
    return commit.commit_url

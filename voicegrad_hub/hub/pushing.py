"""Publishing a model on the Hub."""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..support.errors import VoiceGradWarning
from .edits import edits, is_unstamped_card, read_card
from .locating import CARD_FILE, hub_errors

if TYPE_CHECKING:
    from huggingface_hub import HfApi


def card_on_hub(api: "HfApi", repo_id: str, **where: Any) -> str:
    """Empty if there is none. The cache is passed by, since an old copy would hide the latest edits."""
    from huggingface_hub.errors import RemoteEntryNotFoundError

    with tempfile.TemporaryDirectory() as cache:
        try:
            return read_card(Path(api.hf_hub_download(repo_id, CARD_FILE, cache_dir=cache, **where)))
        except RemoteEntryNotFoundError:
            return ""


def _card_to_update(remote: str, folder: Path | None) -> str:
    """The one that has all the edits. If neither has, the Hub's, as nothing else holds its text."""
    local = read_card(folder / CARD_FILE) if folder else ""
    if not edits(local) or is_unstamped_card(local):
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
    *,
    private: bool | None = None,
    token: str | None = None,
    branch: str | None = None,
    commit_message: str = "Upload a VoiceGrad model",
    **upload_options: Any,
) -> str:
    """Upload what `save(folder, repo_id)` writes, in one commit. `card_folder` may hold an edited card."""
    from huggingface_hub import HfApi

    api = HfApi(token=token)
    with hub_errors(f"push to {repo_id!r}"), tempfile.TemporaryDirectory() as folder:
        repo_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
        if branch:
            api.create_branch(repo_id, branch=branch, exist_ok=True)
        card = _card_to_update(card_on_hub(api, repo_id, revision=branch), card_folder)
        Path(folder, CARD_FILE).write_text(card, encoding="utf-8", errors="surrogateescape", newline="\n")
        save(Path(folder), repo_id)
        commit = api.upload_folder(
            repo_id=repo_id, folder_path=folder, revision=branch, commit_message=commit_message, **upload_options
        )
    return commit.commit_url

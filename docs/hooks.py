"""MkDocs hooks. They add the pages that live outside docs/, and fill in the references from the code."""

import argparse
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from voicegrad_hub import cli
from voicegrad_hub.networks.config import Architecture
from voicegrad_train import cli as train_cli
from voicegrad_train import recipe, stages

_ROOT = Path(__file__).parents[1]
_OUTSIDE = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "voicegrad_hub/pretrained/README.md": "card.md",
}


def on_files(files: Files, config: Any) -> Files:
    for source, name in _OUTSIDE.items():
        files.append(File.generated(config, name, content=(_ROOT / source).read_text(encoding="utf-8")))
    return files


def _commands() -> Iterator[str]:
    for parser in (cli.command_line(), train_cli.command_line()):
        (commands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
        for command in commands.choices.values():
            yield f"## {command.prog}\n\n```\n{command.format_help()}```"


def _recipes() -> Iterator[str]:
    kinds = [kind for kind in vars(stages).values() if isinstance(kind, type) and issubclass(kind, stages.Stage)]
    for table in (recipe.Recipe, recipe.Data, recipe.VoiceChoice, Architecture, *kinds):
        keys = re.split(r"\n    (?:def |@)", inspect.getsource(table))[0]
        yield f"## {table.__name__}\n\n```python\n{keys.strip()}\n```"


def on_page_markdown(markdown: str, page: Page, config: Any, files: Files) -> str:
    """The links are written for the repository, and the site has every page in one folder."""
    for source, name in _OUTSIDE.items():
        markdown = re.sub(rf"\]\((\.\./)?{re.escape(source)}", f"]({name}", markdown)
    for mark, sections in (("<!-- commands -->", _commands), ("<!-- recipes -->", _recipes)):
        markdown = markdown.replace(mark, "\n\n".join(sections())) if mark in markdown else markdown
    return markdown.replace("](docs/", "](")

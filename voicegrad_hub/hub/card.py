"""A checkpoint's model card, filled in from `model_card.md`."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from ..networks.config import Architecture, Config, Figures
from ..support.files import replacing
from ..support.text import markdown, table
from .edits import read_card, stamped, updated
from .locating import CARD_FILE

_METRICS = {
    "mos": "Distill-MOS",
    "similarity": "Speaker similarity",
    "cer_added": "CER added (%)",
    "mcd": "MCD (dB)",
    "lfc": "LFC",
}


def template(name: str) -> Path:
    """A file from the top of the repository, which a wheel carries inside the package."""
    package = Path(__file__).parents[1]
    return package / "templates" / name if (package / "templates").is_dir() else package.parent / name


def with_metadata(metadata: dict[str, Any], body: str) -> str:
    return f"---\n{yaml.safe_dump(metadata, sort_keys=False, width=1 << 30)}---\n\n{body}"


def figures_table(rows: Sequence[Figures]) -> str:
    def cell(value: float | None, source: float | None = None) -> str:
        return "" if value is None else f"{value:.2f}" + ("" if source is None else f" ({source:.2f})")

    verified = ["identity", "leak"] * any(row.identity is not None for row in rows)
    return table(
        ["", "clips", "MOS (source)", "DNSMOS (source)", "similarity", "CER added (source)", "MCD", "LFC", *verified],
        [
            [
                row.name,
                str(row.clips),
                cell(row.mos, row.source_mos),
                cell(row.dnsmos, row.source_dnsmos),
                f"{row.similarity:.3f}",
                cell(row.cer_added, row.source_cer),
                cell(row.mcd),
                cell(row.lfc),
                *("" if (value := getattr(row, key)) is None else f"{value:.3f}" for key in verified),
            ]
            for row in rows
        ],
    )


def _results(rows: Sequence[Figures]) -> list[dict[str, Any]]:
    return [
        {
            "task": {"type": "audio-to-audio", "name": "Voice conversion"},
            "dataset": {"type": "voicegrad-evaluation", "name": " ".join(row.name.split()), "config": str(i)},
            "metrics": [
                {"type": key, "name": name, "value": round(value, 3)}
                for key, name in _METRICS.items()
                if (value := getattr(row, key)) is not None
            ],
        }
        for i, row in enumerate(rows)
    ]


def _languages(rows: Sequence[Figures]) -> list[str]:
    """English, and those that were measured."""
    found = (re.fullmatch(r".*-languages, ([a-z]{2,3})(-\w+)?", row.name) for row in rows)
    return list(dict.fromkeys(["en", *(match[1] for match in found if match)]))


def _lines_for(shape: Architecture, body: str) -> str:
    """A line that starts with `{{ with KEY }}` or `{{ without KEY }}` stays only if that is true of the networks."""

    def kept(line: re.Match[str]) -> str:
        return line[3] if bool(getattr(shape, line[2])) == (line[1] == "with") else ""

    return re.sub(r"^{{ (with|without) (\w+) }}(.*\n)", kept, body, flags=re.MULTILINE)


def render_card(config: Config, repo_id: str | None) -> str:
    _, header, body = template("model_card.md").read_text(encoding="utf-8").split("---\n", 2)
    body = _lines_for(config.architecture, body)
    languages = _languages(config.evaluation.rows if config.evaluation else ())
    metadata = {**yaml.safe_load(header), "language": languages, "license": config.license}
    if config.license == "other":  # a recipe's default, for which the Hub wants a name
        metadata["license_name"] = "unspecified"
    if hub_ids := [dataset.hub_id for dataset in config.datasets if dataset.hub_id]:
        metadata["datasets"] = hub_ids
    if config.evaluation:
        metadata["model-index"] = [{"name": repo_id or "VoiceGrad", "results": _results(config.evaluation.rows)}]
    credits = [f"- **{markdown(dataset.name)}**. {markdown(dataset.credit)}" for dataset in config.datasets]
    values = {
        "model": json.dumps(repo_id or "path/to/this/folder"),  # quoted as ruff formats the bundled card
        "voices": table(["id", "description"], [[voice.id, voice.description] for voice in config.voices]),
        "figures": figures_table(config.evaluation.rows)
        if config.evaluation
        else "These weights have not been measured.",
        "credits": "\n".join(credits) or "The recipe named no data sets.",
        "content_model": markdown(config.architecture.content_model),
    }
    return stamped(with_metadata(metadata, re.sub(r"{{ ?(\w+) ?}}", lambda match: values[match[1]], body.lstrip())))


def write_card(folder: Path, config: Config, repo_id: str | None = None) -> None:
    """Write the card, or bring the one that is there up to date without losing its owner's edits."""
    old, card = read_card(folder / CARD_FILE), render_card(config, repo_id)
    if (card := updated(old, card)) != old:
        with replacing(folder / CARD_FILE) as partial:
            partial.write_text(card, encoding="utf-8", errors="surrogateescape", newline="\n")

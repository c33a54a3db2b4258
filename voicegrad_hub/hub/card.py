"""A checkpoint's model card, filled in from `model_card.md`."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from huggingface_hub import EvalResult, ModelCard, ModelCardData

from ..networks.config import Config, Figures
from ..support.files import replacing
from ..support.text import markdown, table
from .edits import marked, read_card, updated
from .locating import CARD_FILE

_TAGS = ["audio-to-audio", "voice-conversion", "diffusion", "voicegrad", "model_hub_mixin", "pytorch_model_hub_mixin"]
_METRICS = {
    "mos": "Distill-MOS",
    "similarity": "Speaker similarity",
    "identity": "Identity",
    "leak": "Leak",
    "cer_added": "CER added (%)",
    "mcd": "MCD (dB)",
}


def template(name: str) -> Path:
    """A file from the top of the repository, which a wheel carries inside the package."""
    package = Path(__file__).parents[1]
    return package / "templates" / name if (package / "templates").is_dir() else package.parent / name


def cell(value: float | None, source: float | None = None, digits: int = 2, margin: float | None = None) -> str:
    """A figure in a table. One that was not measured is empty."""
    more = ("" if margin is None else f" ± {margin:.2f}") + ("" if source is None else f" ({source:.2f})")
    return "" if value is None else f"{value:z.{digits}f}{more}"


def figure_columns(rows: Sequence[Figures], title: str = "") -> dict[str, list[str]]:
    """A table's cells, by their column's heading."""
    return {
        title: [row.name for row in rows],
        "clips": [str(row.clips) for row in rows],
        "CER added (source)": [cell(row.cer_added, row.source_cer, margin=row.cer_margin) for row in rows],
        **{key: [cell(getattr(row, key), digits=3) for row in rows] for key in ("similarity", "identity", "leak")},
        "MOS (source)": [cell(row.mos, row.source_mos) for row in rows],
        "DNSMOS (source)": [cell(row.dnsmos, row.source_dnsmos) for row in rows],
        "MCD": [cell(row.mcd) for row in rows],
        "LFC": [cell(row.lfc) for row in rows],
    }


def columns_table(columns: Mapping[str, list[str]]) -> str:
    """In Markdown, without the columns that are empty."""
    filled = {heading: cells for heading, cells in columns.items() if any(cells)}
    return table(list(filled), [list(row) for row in zip(*filled.values(), strict=True)])


def _results(rows: Sequence[Figures]) -> list[EvalResult]:
    return [
        EvalResult(
            task_type="audio-to-audio",
            task_name="Voice conversion",
            dataset_type="voicegrad-evaluation",
            dataset_name=" ".join(row.name.split()),
            dataset_config=str(number),
            metric_type=key,
            metric_name=name,
            metric_value=round(value, 3),
        )
        for number, row in enumerate(rows)
        for key, name in _METRICS.items()
        if (value := getattr(row, key)) is not None
    ]


def _languages(rows: Sequence[Figures]) -> list[str]:
    """English, and those that were measured."""
    found = (re.fullmatch(r"([a-z]{2,3})(-\w+)?", code) for row in rows for code in row.languages)
    return list(dict.fromkeys(["en", *(match[1] for match in found if match)]))


def render_card(config: Config, repo_id: str | None) -> str:
    rows = config.evaluation.rows if config.evaluation else ()
    columns = {name: cells for name, cells in figure_columns(rows).items() if name not in ("DNSMOS (source)", "LFC")}
    header = ModelCardData(
        library_name="voicegrad-hub",
        pipeline_tag="audio-to-audio",
        tags=_TAGS,
        language=_languages(rows),
        license=config.license,
        license_name="unspecified" if config.license == "other" else None,  # the Hub wants a name for it
        datasets=[dataset.hub_id for dataset in config.datasets if dataset.hub_id] or None,
        model_name=(repo_id or "VoiceGrad") if rows else None,
        eval_results=_results(rows) or None,
    )
    card = ModelCard.from_template(
        header,
        template_path=str(template("model_card.md")),
        shape=config.architecture,
        model=json.dumps(repo_id or "path/to/this/folder"),  # quoted as ruff formats the bundled card
        voices=table(["id", "description"], [[voice.id, voice.description] for voice in config.voices]),
        figures=columns_table(columns) if rows else "",
        credits=[f"**{markdown(dataset.name)}**. {markdown(dataset.credit)}" for dataset in config.datasets],
        content_model=markdown(config.architecture.content_model),
    )
    return marked(card.content)


def write_card(folder: Path, config: Config, repo_id: str | None = None) -> None:
    """Write the card, or bring the one that is there up to date without losing its owner's edits."""
    old = read_card(folder / CARD_FILE)
    if (card := updated(old, render_card(config, repo_id))) != old:
        with replacing(folder / CARD_FILE) as partial:
            partial.write_text(card, encoding="utf-8", errors="surrogateescape", newline="\n")

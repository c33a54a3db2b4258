"""A checkpoint's model card, filled in from `model_card.md`."""

import json
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from ..networks.config import Architecture, Config, Evaluation, Figures
from ..support.files import replacing
from ..support.text import markdown, table
from .edits import read_card, stamped, updated
from .locating import CARD_FILE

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


def with_metadata(metadata: dict[str, Any], body: str) -> str:
    return f"---\n{yaml.safe_dump(metadata, sort_keys=False, width=1 << 30)}---\n\n{body}"


def figure_columns(rows: Sequence[Figures], title: str = "") -> dict[str, list[str]]:
    """A table's cells, by their column's heading. A figure that was not measured is empty."""

    def cell(value: float | None, source: float | None = None, digits: int = 2) -> str:
        return "" if value is None else f"{value:z.{digits}f}" + ("" if source is None else f" ({source:.2f})")

    return {
        title: [row.name for row in rows],
        "clips": [str(row.clips) for row in rows],
        "CER added (source)": [cell(row.cer_added, row.source_cer) for row in rows],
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


def headline(rows: Sequence[Figures]) -> list[Figures]:
    """The rows for a card. Earlier releases also stored one for each voice and each language."""
    kept = []
    for row in rows:
        if row.name.endswith("-languages, mean") and not row.languages:
            prefix = row.name.removesuffix("mean")
            codes = [each.name.removeprefix(prefix) for each in rows if each.name.startswith(prefix) and each != row]
            kept.append(replace(row, languages=tuple(codes)))
        elif row.languages or not re.search(", into |, target's intonation$|-languages, ", row.name):
            kept.append(row)
    return kept


def _figures(evaluation: Evaluation | None) -> str:
    """Between comments that name the weights, so that the table can be found again in a section that was edited."""
    if evaluation is None:
        return "<!-- Figures of no weights -->\n\nThese weights have not been measured.\n\n<!-- End of the figures -->"
    columns = figure_columns(headline(evaluation.rows))
    shown = columns_table({name: cells for name, cells in columns.items() if name not in ("DNSMOS (source)", "LFC")})
    weights = re.sub(r"\W", "", evaluation.weights)[:16]
    return f"<!-- Figures of the weights {weights} -->\n\n{shown}\n\n<!-- End of the figures -->"


def _without_other_figures(card: str, evaluation: Evaluation | None) -> str:
    """An owner's edits are kept, but not the figures of other weights that stand among them."""
    current = _figures(evaluation)
    return re.sub(
        r"^(<!-- Figures of [\w ]+ -->)$.*?^<!-- End of the figures -->$",
        lambda old: old[0] if current.startswith(old[1]) else current,
        card,
        flags=re.DOTALL | re.MULTILINE,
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
    found = (re.fullmatch(r"([a-z]{2,3})(-\w+)?", code) for row in rows for code in row.languages)
    return list(dict.fromkeys(["en", *(match[1] for match in found if match)]))


def _lines_for(shape: Architecture, body: str) -> str:
    """A line that starts with `{{ with KEY }}` or `{{ without KEY }}` stays only if that is true of the networks."""

    def kept(line: re.Match[str]) -> str:
        return line[3] if bool(getattr(shape, line[2])) == (line[1] == "with") else ""

    return re.sub(r"^{{ (with|without) (\w+) }}(.*\n)", kept, body, flags=re.MULTILINE)


def _method(shape: Architecture) -> str:
    if shape.network == "unet":
        return (
            "The paper's U-Net, a score network, moves a mel-spectrogram towards the target voice, and a small vocoder "
            "turns it into sound."
        )
    words = (
        "By default, with the sampler `fast`, an acoustic model predicts the target's mel-spectrogram from the "
        "source's content and pitch. A post-filter sharpens it, and a small vocoder turns it into sound: no denoiser "
        "runs. `dpm` is the paper's reverse diffusion and `dsm` its Langevin dynamics. In the bundled weights, their "
        "denoiser learned mostly from that acoustic model's own mels."
    )
    if shape.annealer_blocks:
        words += " Without bottleneck features (BNF), `dsm` uses a network that is not a score of speech."
    return textwrap.fill(words, 120)


def render_card(config: Config, repo_id: str | None) -> str:
    _, header, body = template("model_card.md").read_text(encoding="utf-8").split("---\n", 2)
    body = _lines_for(config.architecture, body)
    rows = headline(config.evaluation.rows if config.evaluation else ())
    metadata = {**yaml.safe_load(header), "language": _languages(rows), "license": config.license}
    if config.license == "other":  # a recipe's default, for which the Hub wants a name
        metadata["license_name"] = "unspecified"
    if hub_ids := [dataset.hub_id for dataset in config.datasets if dataset.hub_id]:
        metadata["datasets"] = hub_ids
    if rows:
        metadata["model-index"] = [{"name": repo_id or "VoiceGrad", "results": _results(rows)}]
    credits = [f"- **{markdown(dataset.name)}**. {markdown(dataset.credit)}" for dataset in config.datasets]
    values = {
        "model": json.dumps(repo_id or "path/to/this/folder"),  # quoted as ruff formats the bundled card
        "voices": table(["id", "description"], [[voice.id, voice.description] for voice in config.voices]),
        "method": _method(config.architecture),
        "figures": _figures(config.evaluation),
        "credits": "\n".join(credits) or "The recipe named no data sets.",
        "content_model": markdown(config.architecture.content_model),
    }
    return stamped(with_metadata(metadata, re.sub(r"{{ ?(\w+) ?}}", lambda match: values[match[1]], body.lstrip())))


def write_card(folder: Path, config: Config, repo_id: str | None = None) -> None:
    """Write the card, or bring the one that is there up to date without losing its owner's edits."""
    old, card = read_card(folder / CARD_FILE), render_card(config, repo_id)
    if (card := _without_other_figures(updated(old, card), config.evaluation)) != old:
        with replacing(folder / CARD_FILE) as partial:
            partial.write_text(card, encoding="utf-8", errors="surrogateescape", newline="\n")

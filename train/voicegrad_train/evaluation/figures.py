"""From conversions to rows of figures, and from rows to a report's table."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from voicegrad_hub.hub.card import columns_table, figure_columns
from voicegrad_hub.networks.config import Figures
from voicegrad_hub.support.text import markdown

from . import judges
from .trials import LIKENESS, Outcome


class Report(NamedTuple):
    text: str  # Markdown
    for_card: Sequence[Figures] = ()


def mean(values: Iterable[float]) -> float:
    return float(np.mean(list(values)))


def _error_rates(outcomes: list[Outcome]) -> dict[str, float]:
    """Where no clip has a transcript, what is heard in the source stands in, and the source has no CER of its own."""
    rate = judges.capped_error_rate if outcomes[0].trial.language else judges.character_error_rate
    if read_out := [each for each in outcomes if each.text]:
        texts = [each.text or "" for each in read_out]
        source = rate(texts, [each.source.heard for each in read_out])
        return {"cer_added": rate(texts, [each.converted.heard for each in read_out]) - source, "source_cer": source}
    if heard := [each for each in outcomes if each.source.heard]:
        return {"cer_added": rate([each.source.heard for each in heard], [each.converted.heard for each in heard])}
    return {}


def summarise(name: str, outcomes: list[Outcome], figures: Collection[str]) -> Figures:
    """Only the judges of `figures` are asked."""
    found: dict[str, Any] = _error_rates(outcomes) if "cer" in figures else {}
    for key in {"mos", "dnsmos"}.intersection(figures):
        found[key] = mean(getattr(each.converted, key) for each in outcomes)
        found[f"source_{key}"] = mean(getattr(each.source, key) for each in outcomes)
    if compared := [each for each in outcomes if each.target.clips]:
        found |= {key: mean(getattr(each, key) for each in compared) for key in LIKENESS.intersection(figures)}
    if "mcd" in figures and (pairs := [pair for each in outcomes if (pair := each.mcd_and_lfc)]):
        found["mcd"], found["lfc"] = np.mean(pairs, axis=0).tolist()
    return Figures(name, len(outcomes), **found)


def notes(outcomes: list[Outcome], figures: Collection[str]) -> list[str]:
    """On the figures that are not from all of a table's clips."""
    found, transcribed = [], sum(bool(each.text) for each in outcomes)
    if "cer" in figures and not transcribed:
        found.append("There are no transcripts, so CER is against what the recogniser hears in the source.")
    elif "cer" in figures and transcribed < len(outcomes):
        found.append(
            f"CER is from the clips that have a transcript, {transcribed} of {len(outcomes)}. "
            "In a row without any, it is against what the recogniser hears in the source."
        )
    unknown = [each.trial.target for each in outcomes if not each.target.clips]
    if unknown and LIKENESS.intersection(figures):
        found.append(
            f"Likeness is from {len(outcomes) - len(unknown)} of {len(outcomes)} clips. For the rest, `--references` "
            f"needs a folder of real speech for each of: {markdown(', '.join(sorted(set(unknown))))}."
        )
    return found


def tabulate(
    title: str, rows: Sequence[Figures], remarks: Sequence[str] = (), more: Mapping[str, list[str]] | None = None
) -> str:
    """`more` are further columns."""
    return "\n\n".join([columns_table({**figure_columns(rows, title), **(more or {})}), *remarks])


def report(title: str, groups: Mapping[str, list[Outcome]], figures: Collection[str]) -> Report:
    """A row for each group that has clips. The first is the whole, and is the card's."""
    rows = [summarise(name, outcomes, figures) for name, outcomes in groups.items() if outcomes]
    return Report(tabulate(title, rows, notes(next(iter(groups.values())), figures)), rows[:1])


def for_card(row: Figures) -> Figures:
    """A card's CER is always against transcripts."""
    return replace(row, cer_added=None) if row.source_cer is None else row

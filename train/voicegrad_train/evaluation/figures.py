"""From conversions to rows of figures, and from rows to a report's table."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from voicegrad_hub.hub.card import columns_table, figure_columns
from voicegrad_hub.networks.config import Figures
from voicegrad_hub.support.text import markdown

from . import judges
from .trials import LIKENESS, Evaluator, Outcome


class Report(NamedTuple):
    text: str  # Markdown
    for_card: Sequence[Figures] = ()


def mean(values: Iterable[float]) -> float:
    return float(np.mean(list(values)))


def _margin(added: np.ndarray, weights: np.ndarray) -> float | None:
    """Half the 95% confidence interval of a weighted mean over clips."""
    if (count := len(added)) < 2:
        return None
    shares = weights / weights.sum()
    return float(
        stats.t.ppf(0.975, count - 1) * np.linalg.norm(shares * (added - shares @ added)) * (count / (count - 1)) ** 0.5
    )


def error_rates(outcomes: list[Outcome]) -> dict[str, Any]:
    """Where no clip has a transcript, what is heard in the source stands in, and the source has no CER of its own."""
    foreign, read_out = bool(outcomes[0].trial.language), [each for each in outcomes if each.text]
    rate = judges.capped_error_rate if foreign else judges.character_error_rate
    if not (scored := read_out or [each for each in outcomes if each.source.heard]):
        return {}
    texts = [each.text or each.source.heard for each in scored]
    before, after = ([getattr(each, side).heard for each in scored] for side in ("source", "converted"))
    added = [rate([text], [b]) - rate([text], [a]) for text, a, b in zip(texts, before, after, strict=True)]
    return {
        "cer_added": rate(texts, after) - rate(texts, before),
        "cer_margin": _margin(np.array(added), np.array([1 if foreign else len(text) for text in texts])),
        "source_cer": rate(texts, before) if read_out else None,
    }


def summarise(name: str, outcomes: list[Outcome], figures: Collection[str]) -> Figures:
    """Only the judges of `figures` are asked."""
    found: dict[str, Any] = error_rates(outcomes) if "cer" in figures else {}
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
    return replace(row, cer_added=None, cer_margin=None) if row.source_cer is None else row


def of_each_clip(evaluator: Evaluator) -> list[dict[str, Any]]:
    """A record for every conversion that was made, with the figures that were asked for."""
    records = []
    for each in evaluator.outcomes:
        figures = asdict(summarise("", [each], evaluator.figures - {"dnsmos"}))
        record: dict[str, Any] = {
            "source": str(each.trial.source),
            "target": each.trial.target,
            "condition": each.trial.condition,
        }
        record |= {"voice": each.voice, "settings": each.settings}
        records.append(record | {key: value for key, value in figures.items() if isinstance(value, float)})
    return records

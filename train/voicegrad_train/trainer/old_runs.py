"""A run that a release of formats 1 to 3 began. All its weights become a checkpoint, and it goes on if it can."""

from dataclasses import asdict
from pathlib import Path

from voicegrad_hub.formats.checkpoints import is_old, migrated, parse_config, with_origins
from voicegrad_hub.hub.checkpoint import read_tensors
from voicegrad_hub.hub.locating import CONFIG_FILE
from voicegrad_hub.networks.config import read_json
from voicegrad_hub.support.errors import VoiceGradError

from .run import RUN_FORMAT, Run, saved_weights, write_json, write_tensors
from .weights import assemble, export

# These kinds train as they did, and their weights keep their names.
_UNCHANGED = {"tracker", "vocoder", "adversarial", "top_band", "separator", "diarizer"}


def upgrade(output: Path, order: list[str]) -> None:
    """`order` has the stages' names, as the recipe lists them. No old file but run.json is changed."""
    run = Run(output / "run")
    if not (start := run.folder / "start.safetensors").exists() or not is_old(recorded := read_json(run.settings)):
        return
    first = read_tensors(start)
    table = read_json(output / CONFIG_FILE) if (output / CONFIG_FILE).exists() else {}
    table = {key: table[key] for key in ("license", "datasets", "voices") if key in table}
    config = parse_config(
        {
            "format_version": recorded["format_version"],
            "voices": [{"id": id} for id in recorded["voices"]],
            "architecture": recorded["model"],
            "added_voices": len(first.get("score.adapters", ())),
            **table,
        }
    )
    found = {file.parent.name: read_json(file)["kind"] for file in sorted(run.folder.glob("*/settings.json"))}
    names = [name for name in dict.fromkeys([*order, *found]) if name in found]
    weights = migrated(first | saved_weights([run.folder / name for name in names]), config.architecture)
    export(output, with_origins(config, assemble(config, weights, start)), weights, start)
    if changed := [name for name in names if found[name] not in _UNCHANGED]:
        raise VoiceGradError(
            f"An earlier release began the run in {run.folder}, and its stage {changed[0]!r} now trains differently. "
            f"All its weights are in the checkpoint {output}. To go on, start_from that, into another output."
        )
    write_tensors(run.start, migrated(first, config.architecture))
    kept = {key: recorded[key] for key in ("seed", "start_from", "voices")}
    write_json(run.settings, {**kept, "format_version": RUN_FORMAT, "model": asdict(config.architecture)})

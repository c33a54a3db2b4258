"""`voicegrad-train fit`: a recipe in, a checkpoint folder out."""

import copy
import hashlib
import shutil
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import cast

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from voicegrad_hub.hub.checkpoint import read_tensors
from voicegrad_hub.hub.locating import CARD_FILE, CONFIG_FILE, WEIGHTS_FILE
from voicegrad_hub.hub.whisper import load_content_encoder
from voicegrad_hub.networks.config import Config
from voicegrad_hub.networks.models import PAPER_SCHEDULES, Networks, OurNetworks, PaperNetworks
from voicegrad_hub.networks.voices import joined
from voicegrad_hub.support.errors import VoiceGradError

from ..data.batches import TrainingData
from ..data.cache import FeatureCache
from ..data.places import Places
from ..data.preparation import open_cache, prepare, with_glottal_phase
from ..data.revoicing import with_revoiced
from ..data.waves import Waves
from ..objectives.acoustic import AcousticObjective
from ..objectives.base import Objective
from ..objectives.diarizer import DiarizerObjective
from ..objectives.enhancer import MelEnhancerObjective
from ..objectives.pitch import TrackerObjective
from ..objectives.score import DenoiserObjective, PaperObjective
from ..objectives.separator import SeparatorObjective
from ..objectives.streaming_decoder import StreamingDecoderObjective
from ..objectives.streaming_encoder import StreamingEncoderObjective
from ..objectives.top_band import TopBandObjective
from ..objectives.vocoder import AdversarialObjective, VocoderObjective
from ..objectives.words import WordsLoss
from ..processes import Processes
from ..recipe import Recipe
from ..stages import FROM_WAVES, AdversarialStage, EncoderStage, ListenerStage, ScoreStage, Stage, VocoderStage
from .learner import Learner
from .loop import step_rng, train
from .run import Run, write_tensors
from .validation import validate
from .voices import BACKGROUND_SECONDS, OFFERED_SECONDS, as_table, fit_prior, solved
from .weights import (
    Parent,
    assemble,
    check_shape,
    export,
    find_parent,
    initial_weights,
    new_config,
    shape_of,
    with_supported_prior,
)

_VOCODER = {"vocoder", "adversarial"}
# Each kind of stage's objective, and the other kinds whose results it reads.
_KINDS: dict[str, tuple[Callable[..., Objective], set[str]]] = {
    "tracker": (TrackerObjective, set()),
    "top_band": (TopBandObjective, set()),
    "cleaner": (MelEnhancerObjective, set()),
    "separator": (SeparatorObjective, set()),
    "diarizer": (DiarizerObjective, set()),
    "vocoder": (VocoderObjective, _VOCODER),
    "encoder": (AcousticObjective, {"cleaner", *_VOCODER}),
    "score": (DenoiserObjective, {"encoder"}),
    "adversarial": (AdversarialObjective, {"encoder", *_VOCODER}),
    "listener": (StreamingEncoderObjective, {"encoder", "tracker"}),
    "talker": (StreamingDecoderObjective, {"encoder", "listener", *_VOCODER}),
}


def fit(
    recipe: Recipe, corpus: Path, output: Path, processes: Processes, cache: Path | None = None, only: str | None = None
) -> None:
    """Train what is left of the recipe, or of its stage `only`, and write the checkpoint so far to `output`."""
    run = Run(output / "run")
    if not run.start.exists():
        for name in (WEIGHTS_FILE, CONFIG_FILE, CARD_FILE):
            if (output / name).exists():
                raise VoiceGradError(f"{output / name} exists, and this run did not make it. Choose another output.")
    if only and only not in (names := [stage.name for stage in recipe.stages]):
        raise VoiceGradError(f"The recipe has no stage {only!r}; its stages are {', '.join(names)}.")
    parent, begun = find_parent(recipe), run.shape()
    shape = begun or shape_of(recipe, parent)  # a run keeps its shape, though a later release may bundle another
    check_shape(recipe, shape, parent)
    settings = {"seed": recipe.seed, "start_from": recipe.start_from, "[model]": recipe.model}
    run.check_settings(settings)
    for stage in recipe.stages:
        run.check(stage)

    folders = recipe.data.rooms, recipe.data.noise
    places = Places.under(corpus, *folders) if any(folders) else None
    features = open_cache(cache or output / "cache", shape, processes.device, places)
    kinds = {stage.kind for stage in recipe.stages if only in (None, stage.name)}
    if parent and kinds <= FROM_WAVES and (recipe.keep_voices or begun):
        ids, data = run.voices() or parent.config.speakers, TrainingData([], [], [], places)
    else:
        ids, data = prepare(recipe, corpus, features, processes)
        clips = " ".join(clip.source for speaker in data.speakers for clip in speaker)
        settings["recordings"] = hashlib.sha256(clips.encode()).hexdigest()
    if kinds & FROM_WAVES or recipe.mixes_in_music:
        data.waves = Waves.under(corpus, recipe.data)
    if not begun and ("encoder" in recipe.kinds or not parent):
        shape = with_supported_prior(shape, data) if "encoder" in recipe.kinds else replace(shape, prior_rank=0)
    config = new_config(recipe, shape, ids, parent)
    if processes.leads:
        run.begin({**settings, "voices": ids, "model": asdict(shape)})
        if not run.start.exists():
            torch.manual_seed(recipe.seed)
            write_tensors(run.start, initial_weights(recipe, config, data, parent))
    processes.wait()

    trainer = _Trainer(recipe, config, parent, data, features, run, processes)
    left = [stage for stage in recipe.stages if not run.result(stage).exists() and only in (None, stage.name)]
    try:
        for stage in left:
            trainer.train(stage, list(recipe.stages[: recipe.stages.index(stage)]))
            processes.wait()
            if stage is not left[-1]:
                trainer.export(output)
    finally:
        trainer.export(output)


@dataclass
class _Trainer:
    recipe: Recipe
    config: Config
    parent: Parent | None
    data: TrainingData
    features: FeatureCache
    run: Run
    processes: Processes

    def _networks(self, weights: dict[str, Tensor]) -> Networks:
        return assemble(self.config, weights, self.run.start).to(self.processes.device)

    def export(self, output: Path) -> None:
        """After an unfinished encoder stage, the voices are solved for the weights so far, and there is no prior."""
        if not self.processes.leads:
            return
        config, weights = self.config, self.run.weights(list(self.recipe.stages))
        encoders = [stage for stage in self.recipe.stages if stage.kind == "encoder"]
        last = next(
            (stage for stage in reversed(encoders) if self.run.has_saved(stage)), encoders[0] if encoders else None
        )
        if last and not self.run.result(last).exists():
            if self.data.voices:
                weights |= as_table(
                    solved(cast(OurNetworks, self._networks(weights)), self.data.voices, BACKGROUND_SECONDS)
                )
            config = replace(config, architecture=replace(config.architecture, prior_rank=0))
            weights = {name: weight for name, weight in weights.items() if not name.startswith("prior.")}
        export(output, config, weights, self.run.start)

    def _revoiced(self, stages: list[Stage]) -> TrainingData:
        """With the copies of the last of these stages that has any. The model as it was before that stage made them."""
        revoicing = [i for i, stage in enumerate(stages) if isinstance(stage, EncoderStage) and stage.revoiced]
        if not revoicing:
            return self.data
        own: list[int | None] = list(range(len(self.config.voices)))
        if any(stage.kind == "encoder" for stage in stages[: revoicing[-1]]):
            networks = self._networks(self.run.weights(stages[: revoicing[-1]]))
        elif self.parent and isinstance(self.parent.networks, OurNetworks):
            networks, own = self.parent.networks.to(self.processes.device), self.parent.numbers(self.config.speakers)
        else:
            raise VoiceGradError(
                "A stage's revoiced needs a model that converts: a start_from, or an earlier encoder stage."
            )
        return with_revoiced(self.data, cast(OurNetworks, networks), own, self.features, self.processes)

    def _objective(self, stage: Stage, earlier: list[Stage], networks: Networks) -> Objective:
        shape, data = self.config.architecture, self.data
        if stage.kind in ("encoder", "score", "adversarial", "talker"):
            data = self._revoiced([*earlier, stage])
        if isinstance(networks, OurNetworks) and stage.kind in ("score", "adversarial", "talker"):
            others = solved(networks, data.background, BACKGROUND_SECONDS)
            data = replace(data, bank=joined([networks.voices.all.rounded(), *others]))
        if isinstance(stage, VocoderStage):
            data = with_glottal_phase(data, self.features, self.processes)
        if isinstance(stage, EncoderStage):
            sizes = shape.content_model, shape.content_width, shape.content_layers
            words = WordsLoss(networks, data, load_content_encoder(*sizes)) if stage.words_weight else None
            return AcousticObjective(cast(OurNetworks, networks), data, stage, words)
        if isinstance(stage, AdversarialStage):
            return AdversarialObjective(networks, data, stage, self.run.scratch(stage))
        if isinstance(stage, ScoreStage) and isinstance(networks, PaperNetworks):
            return PaperObjective(networks, data, stage, PAPER_SCHEDULES[shape.schedule], shape.bnf)
        return _KINDS[stage.kind][0](networks, data, stage)

    def train(self, stage: Stage, earlier: list[Stage]) -> None:
        recipe, run, shape = self.recipe, self.run, self.config.architecture
        for other in earlier:
            if other.kind in {stage.kind, *_KINDS[stage.kind][1]} and not run.result(other).exists():
                raise VoiceGradError(f"Stage {stage.name!r} builds on stage {other.name!r}, which has not finished.")
        networks = self._networks(weights := run.weights(earlier))
        averaged = copy.deepcopy(networks)
        step_rng(recipe.seed, stage.name, 0, 0)  # every process draws the same new discriminators
        objective = self._objective(stage, earlier, networks)
        parts = nn.ModuleDict(objective.parts())
        parts.load_state_dict({name: weights.get(name, fresh) for name, fresh in parts.state_dict().items()})
        if isinstance(stage, ListenerStage) and stage.imitate:
            objective.imitate()
        learner = Learner(objective.parts(), stage, self.processes)
        if run.state(stage).exists():
            learner.restore(read_tensors(run.state(stage)))
        if not self.processes.leads:
            train(objective, learner, self.processes, recipe.seed, recipe.precision)
            return

        def result(seconds: float) -> dict[str, Tensor]:
            """The averaged weights, which `averaged` takes too. A changed acoustic model comes with new voices."""
            averaged.load_state_dict(changed := dict(learner.average), strict=False)
            if stage.kind == "encoder":
                changed |= as_table(solved(cast(OurNetworks, averaged), objective.data.voices, seconds))
                averaged.load_state_dict(changed, strict=False)
            return changed

        run.begin_stage(stage)
        with SummaryWriter(run.folder / stage.name, purge_step=learner.step + 1, flush_secs=30) as writer:

            def after_step(losses: dict[str, float]) -> None:
                for name, value in losses.items():
                    writer.add_scalar(f"loss/{name}", value, learner.step)
                if self.data.valid and (learner.step % recipe.validate_every == 0 or learner.step == stage.steps):
                    result(BACKGROUND_SECONDS)
                    validate(averaged, self.data.valid, shape.schedule, shape.bnf, writer, learner.step)
                if learner.step % recipe.save_every == 0:
                    write_tensors(run.state(stage), learner.state())

            train(objective, learner, self.processes, recipe.seed, recipe.precision, after_step)
        changed = result(OFFERED_SECONDS)
        if stage.kind == "encoder" and shape.prior_rank:
            changed |= fit_prior(cast(OurNetworks, averaged), objective.data, shape.prior_rank)
        write_tensors(run.result(stage), changed)
        run.state(stage).unlink(missing_ok=True)
        shutil.rmtree(run.scratch(stage), ignore_errors=True)

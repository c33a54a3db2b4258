"""`voicegrad-train fit`: a recipe in, a checkpoint folder out."""

import copy
import hashlib
import shutil
from collections.abc import Callable
from dataclasses import asdict, replace
from itertools import takewhile
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from voicegrad_hub.hub.checkpoint import read_tensors
from voicegrad_hub.hub.locating import CARD_FILE, CONFIG_FILE, WEIGHTS_FILE
from voicegrad_hub.hub.whisper import load_content_encoder
from voicegrad_hub.networks.bundle import PAPER_SCHEDULES, Networks
from voicegrad_hub.networks.config import Architecture, Config
from voicegrad_hub.networks.speaker import SpeakerEncoder
from voicegrad_hub.support.errors import VoiceGradError

from ..corpus.batches import TrainingData
from ..corpus.cache import FeatureCache
from ..corpus.places import Places
from ..corpus.preparation import open_cache, own_recordings, prepare, with_plain_content
from ..corpus.waves import Waves
from ..objectives.acoustic import EncoderObjective
from ..objectives.annealer import AnnealerObjective
from ..objectives.base import Objective
from ..objectives.conversion import ConversionObjective
from ..objectives.denoiser import ScoreObjective
from ..objectives.diarizer import DiarizerObjective
from ..objectives.enhancer import MelEnhancerObjective
from ..objectives.live import LiveObjective
from ..objectives.paper import PaperObjective
from ..objectives.perceptual import PerceptualLosses
from ..objectives.pitch import TrackerObjective
from ..objectives.revoicing import with_clean_copies, with_revoiced
from ..objectives.second_pass import SecondPassObjective
from ..objectives.separator import SeparatorObjective
from ..objectives.speaker_encoder import PREFIX, SpeakerObjective
from ..objectives.streaming_decoder import StreamingDecoderObjective
from ..objectives.streaming_encoder import StreamingEncoderObjective
from ..objectives.top_band import TopBandObjective
from ..objectives.vocoder import AdversarialObjective, VocoderObjective
from ..processes import Processes
from ..recipe import Recipe
from ..stages import (
    FROM_WAVES,
    AcousticStage,
    AdversarialStage,
    EncoderStage,
    KernelStage,
    ListenerStage,
    PerceptualStage,
    ScoreStage,
    Stage,
)
from .kernel import fit_kernel
from .learner import Learner
from .loop import step_rng, train
from .readouts import fit_readouts
from .run import Run, write_tensors
from .validation import validate
from .weights import assemble, export, find_parent, initial_networks, new_config

_NEW_VOICES = {"encoder", "score", "conversion"}  # after these, what was fitted to the voices no longer fits
_SCORE, _VOCODER = _NEW_VOICES | {"second_pass"}, {"vocoder", "adversarial"}
_LIVE = {"listener", "talker", "live"}
_KERNEL_READS = _SCORE | _VOCODER | {"tracker", "cleaner", "kernel"}
# Each other kind of stage's objective, and the kinds of earlier stage whose results it reads.
_KINDS: dict[str, tuple[Callable[..., Objective], set[str]]] = {
    "tracker": (TrackerObjective, {"tracker"}),
    "top_band": (TopBandObjective, {"top_band"}),
    "cleaner": (MelEnhancerObjective, {"cleaner"}),
    "separator": (SeparatorObjective, {"separator"}),
    "diarizer": (DiarizerObjective, {"diarizer"}),
    "encoder": (EncoderObjective, _SCORE),
    "score": (ScoreObjective, _SCORE),
    "annealer": (AnnealerObjective, _SCORE | {"annealer"}),
    "speaker": (SpeakerObjective, {"speaker"}),
    "conversion": (ConversionObjective, _SCORE | _VOCODER | {"speaker"}),
    "second_pass": (SecondPassObjective, _SCORE | _VOCODER),
    "vocoder": (VocoderObjective, _VOCODER),
    "adversarial": (AdversarialObjective, _SCORE | _VOCODER),
    "listener": (StreamingEncoderObjective, _SCORE | _LIVE | {"tracker"}),
    "talker": (StreamingDecoderObjective, _SCORE | _VOCODER | _LIVE),
    "live": (LiveObjective, _SCORE | _VOCODER | _LIVE | {"speaker"}),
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
    shape, parent = find_parent(recipe, run.shape())
    settings = {"seed": recipe.seed, "start_from": recipe.start_from, "model": asdict(shape)}
    run.check_settings(settings)
    for stage in recipe.stages:
        run.check(stage)

    folders = recipe.data.rooms, recipe.data.noise
    places = Places.under(corpus, *folders) if any(folders) else None
    features = open_cache(cache or output / "cache", shape, processes.device, places)
    kinds = {stage.kind for stage in recipe.stages if only in (None, stage.name)}
    if parent and recipe.keep_voices and kinds <= FROM_WAVES:
        ids, data = parent.config.speakers, TrainingData([], [], [], places)
    else:
        ids, data = prepare(recipe, corpus, features, processes)
        clips = " ".join(clip.source for speaker in data.voices + data.background for clip in speaker)
        settings["recordings"] = hashlib.sha256(clips.encode()).hexdigest()
    if kinds & FROM_WAVES - {"kernel"} or recipe.mixes_in_music:
        data.waves = Waves.under(corpus, recipe.data)
    config = new_config(recipe, shape, ids, data, parent)
    if processes.leads:
        run.begin({**settings, "voices": ids})
        if not run.start.exists():
            torch.manual_seed(recipe.seed)
            write_tensors(run.start, initial_networks(config, data, parent, recipe.keep_voices).state_dict())
    processes.wait()

    for i, stage in enumerate(recipe.stages):
        if run.result(stage).exists() or only not in (None, stage.name):
            continue
        earlier = list(recipe.stages[:i])
        reads = _KERNEL_READS if isinstance(stage, KernelStage) else _KINDS[stage.kind][1]
        for other in earlier:
            if other.kind in reads and not run.result(other).exists():
                raise VoiceGradError(f"Stage {stage.name!r} builds on stage {other.name!r}, which has not finished.")
        try:
            if not isinstance(stage, KernelStage):
                _run_stage(recipe, stage, earlier, config, data, features, run, processes)
            elif processes.leads:
                networks = assemble(config, run.weights(earlier), run.start).half().float().to(processes.device)
                run.begin_stage(stage)
                write_tensors(run.result(stage), fit_kernel(config, networks, stage, own_recordings(recipe, corpus)))
        finally:
            if processes.leads:
                _export(output, config, recipe, run, data)
        processes.wait()
    if processes.leads:
        _export(output, config, recipe, run, data)


def _export(output: Path, config: Config, recipe: Recipe, run: Run, data: TrainingData) -> None:
    """An annealer or kernel weights that are older than the score network's voices don't fit them, and are left out."""
    weights, saved = run.weights(list(recipe.stages)), [stage.kind for stage in recipe.stages if run.has_saved(stage)]

    def outdated(part: str) -> bool:
        return next((kind for kind in reversed(saved) if kind in _NEW_VOICES | {part}), None) in _NEW_VOICES

    if outdated("kernel") and "score.kernels" in weights:
        weights["score.kernels"] = torch.zeros_like(weights["score.kernels"])
    if outdated("annealer"):
        config = replace(config, architecture=replace(config.architecture, annealer_blocks=0))
        weights = {name: weight for name, weight in weights.items() if not name.startswith("annealer.")}
    export(output, config, weights, run.start, None if recipe.keep_voices else data)


def _perceptual_losses(
    stage: PerceptualStage, networks: Networks, data: TrainingData, shape: Architecture, weights: dict[str, Tensor]
) -> PerceptualLosses:
    content = load_content_encoder(shape.content_model, shape.content_width, shape.content_layers)
    speaker = SpeakerEncoder()
    if stage.likeness_weight:
        speaker.load_state_dict({name: weights[PREFIX + name] for name in speaker.state_dict()})
    return PerceptualLosses(networks, data, stage, content, speaker)


def _objective(
    stage: Stage, networks: Networks, data: TrainingData, shape: Architecture, weights: dict[str, Tensor], scratch: Path
) -> Objective:
    if isinstance(stage, PerceptualStage) and (stage.words_weight or stage.likeness_weight):
        return _KINDS[stage.kind][0](networks, data, stage, _perceptual_losses(stage, networks, data, shape, weights))
    if isinstance(stage, AdversarialStage):
        return AdversarialObjective(networks, data, stage, scratch)
    if isinstance(stage, ScoreStage) and shape.network == "unet":
        return PaperObjective(networks, data, stage, PAPER_SCHEDULES[shape.schedule], shape.bnf)
    return _KINDS[stage.kind][0](networks, data, stage)


def _run_stage(
    recipe: Recipe,
    stage: Stage,
    earlier: list[Stage],
    config: Config,
    data: TrainingData,
    features: FeatureCache,
    run: Run,
    processes: Processes,
) -> None:
    shape, weights, scratch = config.architecture, run.weights(earlier), run.folder / stage.name / "predicted"
    if isinstance(stage, EncoderStage) and stage.rewind:
        first = {name: weight for name, weight in read_tensors(run.start).items() if name.startswith("score.")}
        weights |= {name: weights[name].lerp(weight, stage.rewind) for name, weight in first.items()}
    step_rng(recipe.seed, stage.name, 0, 0)  # every process draws the same new discriminators
    networks = assemble(config, weights, run.start).to(processes.device)
    if isinstance(stage, AcousticStage) and stage.revoiced:
        before = list(takewhile(lambda other: other.name != stage.revoiced_like, earlier))
        speaker = assemble(config, run.weights(before), run.start).to(processes.device)
        data = with_revoiced(data, speaker, stage, features, processes)
    if stage.kind == "second_pass":
        data = with_clean_copies(data, networks, features, processes)
    if isinstance(stage, ListenerStage) and stage.plain:
        data = with_plain_content(data, features, processes)
    averaged = copy.deepcopy(networks)
    objective = _objective(stage, networks, data, shape, weights, scratch)
    parts = nn.ModuleDict(objective.parts())
    parts.load_state_dict({name: weights.get(name, fresh) for name, fresh in parts.state_dict().items()})
    if isinstance(stage, ListenerStage) and stage.imitate:
        objective.imitate()
    if isinstance(stage, EncoderStage) and stage.readouts:
        fit_readouts(networks, data)
    learner = Learner(objective.parts(), stage, processes)
    if run.state(stage).exists():
        learner.restore(read_tensors(run.state(stage)))
    if not processes.leads:
        train(objective, learner, processes, recipe.seed, recipe.precision)
        return

    run.begin_stage(stage)
    with SummaryWriter(run.folder / stage.name, purge_step=learner.step + 1, flush_secs=30) as writer:

        def after_step(losses: dict[str, float]) -> None:
            for name, value in losses.items():
                writer.add_scalar(f"loss/{name}", value, learner.step)
            if data.valid and (learner.step % recipe.validate_every == 0 or learner.step == stage.steps):
                averaged.load_state_dict(learner.average, strict=False)
                validate(averaged, data.valid, shape.schedule, shape.bnf, writer, learner.step)
            if learner.step % recipe.save_every == 0:
                write_tensors(run.state(stage), learner.state())

        train(objective, learner, processes, recipe.seed, recipe.precision, after_step)
    write_tensors(run.result(stage), learner.average)
    run.state(stage).unlink(missing_ok=True)
    shutil.rmtree(scratch, ignore_errors=True)

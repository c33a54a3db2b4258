"""A recipe: the TOML file that says what to train, on what, and for how long."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from voicegrad_hub.networks.config import Architecture, Dataset
from voicegrad_hub.support.errors import VoiceGradError
from voicegrad_hub.support.strict_tables import at_least, parse
from voicegrad_hub.support.toml_files import read_toml

Layout = Literal["auto", "folders", "nested", "arctic", "vctk", "librispeech"]
_PATHS = [
    "start_from",
    *(f"data.{key}" for key in "voices more_voices background crowd valid rooms noise music full_band".split()),
]


@dataclass(frozen=True)
class Data:
    """Folders are relative to the corpus's root."""

    voices: str = "."
    more_voices: tuple[str, ...] = ()
    background: str | None = None
    crowd: tuple[str, ...] = ()  # more background speakers, whom the vocoder does not learn from
    valid: str | None = None
    rooms: str | None = None  # impulse responses; without them, rooms are simulated
    noise: str | None = None  # recordings; without them, noise is simulated
    music: str | None = None  # instrumental pieces, for a separator stage
    full_band: str | None = None  # recordings at 24 kHz or more, for a top_band stage
    layout: Layout = "auto"
    views: int = at_least(1, 8, 64)  # content features for each clip: its own, then those of altered copies
    background_views: int = at_least(1, 3, 64)
    share: float = at_least(0, 1.0, 1)  # of the clips to use, at random
    own_view: bool = True  # false: the first view is altered too, though in no room, and silent ends are trimmed
    sung: float = at_least(0, 0.0, 1)  # the share of the clips that are also made into a song
    whispered: float = at_least(0, 0.0, 1)  # and into a whisper


@dataclass(frozen=True)
class VoiceChoice:
    """A speaker to train on, and which of their recordings, counted from 1 in the order of their names."""

    id: str
    description: str = ""
    first: int = at_least(1, 1)
    last: int | None = at_least(1, None)
    session: str | None = None  # the recording session whose sound the voice should have


@dataclass(frozen=True)
class Stage:
    name: str
    kind: Literal[
        "tracker",
        "encoder",
        "score",
        "speaker",
        "conversion",
        "cleaner",
        "separator",
        "diarizer",
        "annealer",
        "vocoder",
        "adversarial",
        "top_band",
        "listener",
        "live",
    ]
    steps: int = at_least(1)
    batch: int = at_least(1, 16)  # for each process
    frames: int = at_least(16, 96)
    optimiser: Literal["muon", "adamw", "adam"] = "muon"
    learning_rate: float = at_least(0, 2e-3)
    weight_decay: float = at_least(0, 0.05)  # not for "adam"
    warmup: int = at_least(0, 50)  # steps
    cooldown: float = at_least(0, 0.5, 1)  # the share of the steps over which the learning rate falls to nothing
    clip: float = at_least(0, 1.0)  # on the gradient's norm; 0 for none
    average: float = at_least(0, 0.99, 1)  # the decay of the weights' moving average, which is the result
    background: float = at_least(0, 0.2, 1)  # the share of examples from background speakers
    # the share of the way back to the run's first weights that the score network is taken before this stage
    rewind: float = at_least(0, 0.0, 1)
    # each voice gets a linear correction before this stage, which should be the last to change the score network
    readouts: bool = False
    # listener and live: the causal networks that have an offline twin take its weights before this stage
    imitate: bool = False
    # listener and live: the offline networks that they imitate hear each clip as it is, and not its first view
    plain: bool = False
    # encoder and score: the weight of the spectral envelope's error, beside that of each band
    envelope: float = at_least(0, 0.0)
    # score: the shares of a batch without pitch, and with neither pitch nor content
    without_pitch: float = at_least(0, 0.25, 1)
    without_content: float = at_least(0, 0.3, 1)
    # score: the share of those two kinds whose noise is partly a difference between speakers
    speaker_noise: float = at_least(0, 0.6, 1)
    # score: how far those two kinds' mels are drawn towards the network's own most typical one
    typical: float = at_least(0, 0.0, 1)
    # score: the share of the rows without content that lead from a real recording to the network's conversion of it
    distilled: float = at_least(0, 0.0, 1)
    # score: the share of a clip's examples whose content is heard in a copy in another voice; a voice's clip's copies
    revoiced: float = at_least(0, 0.0, 1)
    revoiced_copies: int = at_least(1, 2, 64)
    revoiced_background: float = at_least(0, 0.0, 1)  # the share of the background's clips that have a copy too
    revoiced_like: str | None = None  # an earlier stage whose copies to use, in place of making new ones
    # score: the step from which a voice's other recording sessions are told apart from its own
    sessions_from: int = at_least(0, 0)
    # conversion and live: how many conversions a step renders and hears again; the weights of their words and likeness
    conversions: int = at_least(1, 10)
    words_weight: float = at_least(0, 0.0)
    likeness_weight: float = at_least(0, 0.0)
    # conversion: the weight of the distance from the mels that the network gave before this stage
    drift_weight: float = at_least(0, 30.0)
    # live: the share of the source's formant movements in the mel to imitate; it keeps words, and the source's voice
    lent: float = at_least(0, 0.55, 1)
    # vocoder and adversarial: the reward for differing from a twin with other noise; 1 is the energy distance
    repulsion: float = at_least(0, 1.0, 1)
    # adversarial: the share of mels that come from the score network, and the weights of three losses
    predicted: float = at_least(0, 0.75, 1)
    adversarial_weight: float = at_least(0, 0.5)
    mel_adversarial_weight: float = at_least(0, 0.5)
    envelope_weight: float = at_least(0, 1.0)
    discriminator_pace: float = at_least(0, 1.0)  # their learning rate over the vocoder's


@dataclass(frozen=True)
class Recipe:
    stages: tuple[Stage, ...]
    seed: int = at_least(0, 0)
    start_from: str | None = None  # "bundled", a folder, a Hub id, or a recipe beside this one, to be trained first
    # the voices are start_from's, with their corrections and pitch ranges; `voices` then only says where their speech is
    keep_voices: bool = False
    precision: Literal["auto", "bfloat16", "float32"] = "auto"
    save_every: int = at_least(1, 250)  # steps
    validate_every: int = at_least(1, 500)
    license: str = "other"
    data: Data = field(default_factory=Data)
    model: Architecture | None = None
    voices: tuple[VoiceChoice, ...] = ()  # none means every speaker
    datasets: tuple[Dataset, ...] = ()

    def shortened(self, steps: int | None) -> "Recipe":
        """With no stage longer than `steps`."""
        stages = (replace(stage, steps=min(stage.steps, steps or stage.steps)) for stage in self.stages)
        return replace(self, stages=tuple(stages))


def read_recipe(path: Path) -> Recipe:
    try:
        recipe = parse(Recipe, read_toml(path, _PATHS))
        _check(recipe)
    except OSError as error:
        raise VoiceGradError(f"Cannot read the recipe {path}: {error.strerror}.") from error
    except ValueError as error:
        raise VoiceGradError(f"In the recipe {path}: {error}.") from error
    return recipe


def read_lineage(path: Path) -> list[Recipe]:
    """A recipe, after those that it starts from."""
    paths, recipes = [path.resolve()], [read_recipe(path)]
    while (start := recipes[0].start_from) and start.endswith(".toml") and not Path(start).is_dir():
        paths.append((paths[-1].parent / start).resolve())
        if paths[-1] in paths[:-1]:
            raise VoiceGradError(f"The recipe {paths[-1]} starts from itself.")
        recipes.insert(0, read_recipe(paths[-1]))
    return recipes


def _check(recipe: Recipe) -> None:
    names = [stage.name for stage in recipe.stages]
    if not names or len(set(names)) < len(names) or not all(re.fullmatch(r"[a-z0-9_-]+", name) for name in names):
        raise VoiceGradError("there must be stages, each with its own name of a-z, 0-9, - and _")
    if len({voice.id for voice in recipe.voices}) < len(recipe.voices):
        raise VoiceGradError("a voice is listed twice")
    if recipe.keep_voices and not recipe.start_from:
        raise VoiceGradError("keep_voices needs a start_from")
    for i, stage in enumerate(recipe.stages):
        if stage.revoiced_like not in (None, *names[:i]):
            raise VoiceGradError(f"in stage {stage.name!r}, revoiced_like must name an earlier stage")
        if (stage.rewind or stage.readouts) and stage.kind not in ("encoder", "score"):
            raise VoiceGradError(f"in stage {stage.name!r}, rewind and readouts are only for encoder and score stages")
        if (stage.imitate or stage.plain) and stage.kind not in ("listener", "live"):
            raise VoiceGradError(f"in stage {stage.name!r}, imitate and plain are only for listener and live stages")
        if (stage.words_weight or stage.likeness_weight) and stage.kind not in ("conversion", "live"):
            raise VoiceGradError(
                f"in stage {stage.name!r}, words_weight and likeness_weight are only for conversion and live stages"
            )
        if stage.kind == "conversion" and not (stage.words_weight or stage.likeness_weight):
            raise VoiceGradError(f"stage {stage.name!r} needs a words_weight or a likeness_weight")
        if stage.likeness_weight and not any(other.kind == "speaker" for other in recipe.stages[:i]):
            raise VoiceGradError(f"in stage {stage.name!r}, likeness_weight needs an earlier stage of the kind speaker")
        if stage.without_pitch + stage.without_content > 1:
            raise VoiceGradError(f"in stage {stage.name!r}, without_pitch and without_content add up to more than 1")

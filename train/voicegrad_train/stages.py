"""A recipe's stages. Each kind has the settings of `Stage`, and may have more of its own."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PlainValidator, PositiveInt

from voicegrad_hub.support.validation import adapter

Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1, le=64)]
Kind = Literal[
    "tracker",
    "vocoder",
    "encoder",
    "score",
    "adversarial",
    "listener",
    "talker",
    "top_band",
    "cleaner",
    "separator",
    "diarizer",
]
FROM_WAVES = frozenset({"separator", "diarizer"})  # the kinds that read no features, which take long to compute


@dataclass(frozen=True)
class Stage:
    """The keys of every kind of stage."""

    name: str
    kind: Kind
    steps: PositiveInt
    batch: PositiveInt = 16  # crops, for each process
    frames: Annotated[int, Field(ge=16)] = 96
    optimiser: Literal["muon", "adamw", "adam"] = "muon"
    learning_rate: NonNegativeFloat = 2e-3
    weight_decay: NonNegativeFloat = 0.05  # not for "adam"
    warmup: NonNegativeInt = 50  # steps
    cooldown: Share = 0.5  # the share of the steps over which the learning rate falls to nothing
    clip: NonNegativeFloat = 1.0  # on the gradient's norm; 0 for none
    average: Share = 0.99  # the decay of the weights' moving average, which is the result
    background: Share = 0.2  # the share of examples from background speakers

    def pace(self, weight: str) -> float:
        """The learning rate of the weight of this name, over the stage's."""
        return 1.0


@dataclass(frozen=True)
class EncoderStage(Stage):
    """`encoder`: the acoustic model and the reference encoder."""

    crops: Count = 2  # in a reference. A batch has three references of each of its speakers.
    revoiced: Share = 0.0  # the share of the crops whose content comes from a copy converted into another voice
    without_pitch: Share = 0.125  # the share that are also predicted without their pitch
    trunk_pace: NonNegativeFloat = 1.0  # the learning rate of all but the heads, over the stage's
    repulsion: Share = 1.0  # the reward for two references' predictions differing; 0 leaves a plain L1 loss
    words_weight: NonNegativeFloat = 0.0  # of the content encoder's loss on conversions

    def pace(self, weight: str) -> float:
        return 1.0 if weight.startswith(("acoustic.head.", "acoustic.microprosody.")) else self.trunk_pace


@dataclass(frozen=True)
class ScoreStage(Stage):
    """`score`: the score network, or the U-Net."""

    without_content: Share = 0.3  # the share of the denoiser's batch that has no BNF
    first_view: bool = False  # a U-Net takes its BNF only from each clip's first view


@dataclass(frozen=True)
class SeparatorStage(Stage):
    chatter: Share = 0.0  # the share of the examples with other people talking behind the voice


@dataclass(frozen=True)
class ListenerStage(Stage):
    """`listener`: the streaming encoder."""

    imitate: bool = False  # initialise the causal networks from the offline ones
    chatter: Share = 0.0  # the share of the examples with other people talking behind the voice
    music: Share = 0.0  # and with music


@dataclass(frozen=True)
class TalkerStage(ListenerStage):
    """`talker`: the streaming decoder."""

    lent: Share = 0.55  # the share of the source's formant movements to keep; more keeps more words, and less likeness


@dataclass(frozen=True)
class VocoderStage(Stage):
    repulsion: Share = 1.0  # the energy distance's weight on a second rendering with other noise


@dataclass(frozen=True)
class AdversarialStage(VocoderStage):
    predicted: Share = 0.75  # the share of the voices' mels that come from the acoustic model
    predicted_background: Share = 0.0  # the same for background speakers
    adversarial_weight: NonNegativeFloat = 0.5
    mel_adversarial_weight: NonNegativeFloat = 0.5
    envelope_weight: NonNegativeFloat = 1.0
    discriminator_pace: NonNegativeFloat = 1.0  # their learning rate over the stage's

    def pace(self, weight: str) -> float:
        return self.discriminator_pace if weight.startswith("discriminators.") else 1.0


_CLASSES: dict[str, type[Stage]] = {
    "encoder": EncoderStage,
    "score": ScoreStage,
    "separator": SeparatorStage,
    "vocoder": VocoderStage,
    "adversarial": AdversarialStage,
    "listener": ListenerStage,
    "talker": TalkerStage,
}


def _of_its_kind(table: Any) -> Any:
    kind = str(table.get("kind")) if isinstance(table, dict) else ""
    return adapter(_CLASSES.get(kind, Stage)).validate_python(table)


AnyStage = Annotated[Stage, PlainValidator(_of_its_kind)]

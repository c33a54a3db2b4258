"""VoiceGrad: any-to-many voice conversion with a score network.

The names in `__all__` are the public surface. The modules behind them may change.
"""

from typing import TYPE_CHECKING, Any

from . import examples
from .sampling.schedules import CosineSchedule, GeometricSchedule
from .support.errors import VoiceGradError, VoiceGradWarning

if TYPE_CHECKING:
    from .model import VoiceGrad

__version__ = "0.1.0"
__all__ = ["CosineSchedule", "GeometricSchedule", "VoiceGrad", "VoiceGradError", "VoiceGradWarning", "examples"]


def __getattr__(name: str) -> Any:
    """PyTorch takes seconds to import, and `voicegrad --help` doesn't need it."""
    if name == "VoiceGrad":
        from .model import VoiceGrad

        return VoiceGrad
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

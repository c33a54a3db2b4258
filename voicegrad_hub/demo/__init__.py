"""The Gradio demo."""

from .zerogpu import is_zerogpu

# ZeroGPU's package must be imported before anything touches CUDA.
if is_zerogpu():
    import spaces  # noqa: F401

from .server import build
from .service import Limits

__all__ = ["Limits", "build"]

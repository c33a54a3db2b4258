"""The Gradio demo."""

import os

# ZeroGPU's package must be imported before anything touches CUDA.
if os.environ.get("SPACES_ZERO_GPU"):
    import spaces  # noqa: F401

from .page import serve

__all__ = ["serve"]

"""The Space's entry point. VOICEGRAD_MODEL names a Hub id or a folder; without it the bundled model is served."""

import os

from voicegrad_hub.demo import serve

if __name__ == "__main__":
    serve(os.environ.get("VOICEGRAD_MODEL") or None)

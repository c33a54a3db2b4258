"""The Space's entry point. VOICEGRAD_MODEL names a Hub id or a folder; without it the bundled model is served."""

import os
import signal

from voicegrad_hub.demo import serve

if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # stop as for Ctrl-C, so that recordings are deleted
    serve(os.environ.get("VOICEGRAD_MODEL") or None)

"""The Space's entry point. VOICEGRAD_MODEL names a Hub id or a folder; without it the bundled model is served.

The page's layout is in voicegrad_hub/demo/page.py. Run `gradio app.py` to see each edit at once.
"""

import os

from voicegrad_hub.demo import build

demo = build(os.environ.get("VOICEGRAD_MODEL") or None)

if __name__ == "__main__":
    demo.launch()

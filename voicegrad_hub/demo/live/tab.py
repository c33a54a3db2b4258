"""The Live tab's controls."""

import json
from pathlib import Path

import gradio as gr

from .server import PATH

_HTML = """
<p><strong>Wear headphones</strong>, or the microphone will hear the converted voice and convert it again.
Your speech goes to this server while you are live, and none of it is kept.</p>
<label>Voice <select></select></label>
<button type="button">Start</button>
<p role="status"></p>
<p class="delay"></p>
"""
_CSS = """
p, label { display: block; margin-bottom: 12px; }
select { display: block; width: 100%; padding: 10px; color: var(--body-text-color);
  background: var(--input-background-fill); border: 1px solid var(--border-color-primary); border-radius: 6px; }
button { width: 100%; margin-bottom: 12px; padding: 10px; border-radius: 6px; font-size: var(--text-lg);
  font-weight: 600; color: var(--button-primary-text-color); background: var(--button-primary-background-fill); }
"""


def live_controls(voices: list[tuple[str, str]]) -> gr.HTML:
    """`voices` are labels and ids. They reach the script as JSON, and the page as text."""
    script, worklet = (Path(__file__).with_name(name).read_text("utf-8") for name in ("controls.js", "worklet.js"))
    given = json.dumps({"voices": voices, "path": PATH, "worklet": worklet}).replace("<", "\\u003c")
    return gr.HTML(
        html_template=_HTML, css_template=_CSS, js_on_load=f"const given = {given};\n{script}", elem_id="live"
    )

"""What runs in a browser: the static page, and the parts of it that the Gradio demo shares."""

from pathlib import Path

FOLDER = Path(__file__).parent
PAGE_FILES = sorted(file for file in FOLDER.iterdir() if file.suffix in (".html", ".css", ".js"))
FAIR_USE = (
    "Convert only speech that you have the right to use, and don't pass the result off as a real person's. "
    "Saved audio is tagged as converted."
)

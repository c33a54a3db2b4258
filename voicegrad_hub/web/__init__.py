"""The static page, which converts in a browser. It is the demo's Live tab too."""

from pathlib import Path

FOLDER = Path(__file__).parent
PAGE_FILES = sorted(file for file in FOLDER.iterdir() if file.suffix in (".html", ".css", ".js"))
FAIR_USE = (
    "Convert only speech that you have the right to use, and don't pass the result off as a real person's. "
    "Saved audio is tagged as converted."
)

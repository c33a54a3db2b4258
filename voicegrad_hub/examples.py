"""Three sentences that Piper's synthetic voices spoke, for the demo, the benchmark and a new voice's sample."""

from pathlib import Path

FOLDER = Path(__file__).parent / "speech"
WOMAN, MAN, GREETING = FOLDER / "woman.flac", FOLDER / "man.flac", FOLDER / "greeting.flac"

"""`make media`: the README's sound samples, and the pictures that depend on the weights."""

import shutil
from pathlib import Path

from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

from voicegrad_hub import VoiceGrad, examples
from voicegrad_hub.audio.mel import SAMPLE_RATE
from voicegrad_hub.audio.reading import read
from voicegrad_hub.audio.writing import write
from voicegrad_hub.demo import build

MEDIA = Path(__file__).with_name("media")


def samples(model: VoiceGrad) -> None:
    for source in (examples.MAN, examples.WOMAN):
        write(MEDIA / f"{source.stem}.mp3", read(source), SAMPLE_RATE)
    model.convert(examples.MAN, "slt", seed=0).save(MEDIA / "man-slt.mp3")
    model.convert(examples.MAN, model.new_voice(seed=3), seed=0).save(MEDIA / "man-new.mp3")
    model.convert(examples.WOMAN, "bdl", seed=0).save(MEDIA / "woman-bdl.mp3")
    model.convert(examples.WOMAN, model.learn_voice(examples.MAN), seed=0).save(MEDIA / "woman-learned.mp3")


def steps(model: VoiceGrad) -> None:
    mels = model.convert(examples.MAN, "slt", sampler="dpm", keep_steps=True, seed=0).steps
    figure = Figure((10, 2.2), layout="constrained")
    for axis, step in zip(figure.subplots(1, 4), (0, 4, 8, 11), strict=True):
        axis.imshow(mels[step][:, :150], origin="lower", aspect="auto", cmap="magma", vmin=-4.5, vmax=0)
        axis.set(title=f"dpm into slt, step {step}" if step else "a man", xticks=[], yticks=[])
    figure.savefig(MEDIA / "steps.png", dpi=80)


def screenshot() -> None:
    demo = build(None, "cpu")
    _, url, _ = demo.launch(prevent_thread_lock=True, server_name="127.0.0.1")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1200, "height": 620})
        page.goto(url)
        page.get_by_text("A woman:").click()
        page.locator("#caption p").wait_for()
        page.wait_for_timeout(1500)  # for the waveform to be drawn
        page.evaluate("scrollTo(0, 0)")
        page.screenshot(path=MEDIA / "demo.png")
    demo.close()


if __name__ == "__main__":
    samples(model := VoiceGrad.from_pretrained())
    steps(model)
    screenshot()

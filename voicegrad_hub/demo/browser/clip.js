// A box that holds one clip, which is recorded, chosen or dropped. The clip stays in the browser.
import { wav } from "./files.js";
import { Microphone, RATE, meterValue, microphoneTrouble } from "./microphone.js";

const BLOCK = 4800; // samples

export function tell(element, words, bad = false) {
  element.textContent = words;
  element.classList.toggle("bad", bad);
}

export function player(blob, video) {
  return Object.assign(document.createElement(video ? "video" : "audio"), {
    controls: true, playsInline: true, src: URL.createObjectURL(blob),
  });
}

export class ClipBox {
  // `changed` is told when the clip goes or comes, and is given the one before.
  constructor(element, { seconds, megabytes, hint, worklet, changed }) {
    element.innerHTML = `<div class="buttons"><button type="button" class="record-button">Record</button>
      <button type="button" class="choose">Choose a file</button><button type="button" class="clear" hidden>Remove</button></div>
      <input type="file" hidden><meter value="0" aria-label="Microphone level" hidden></meter>
      <p role="status" class="hint"></p><div class="player"></div>`;
    const [button, choose, clear, input, meter, status, shown] =
      [".record-button", ".choose", ".clear", "input", "meter", "p", ".player"].map((name) => element.querySelector(name));
    Object.assign(this, { seconds, megabytes, hint, worklet, changed, button, clear, meter, status, shown });
    button.onclick = () => (this.recording ? this.stop() : this.record());
    choose.onclick = () => input.click();
    clear.onclick = () => this.take(null);
    input.onchange = () => [input.files[0] && this.take(input.files[0]), (input.value = "")];
    element.ondragover = (event) => event.preventDefault();
    element.ondrop = (event) => [event.preventDefault(), event.dataTransfer.files[0] && this.take(event.dataTransfer.files[0])];
    tell(status, hint);
  }

  take(file, note = "") {
    this.end();
    const [before, refused] = [this.file, file?.size > this.megabytes * 2 ** 20];
    this.file = refused ? null : file;
    URL.revokeObjectURL(this.shown.firstChild?.src);
    this.shown.replaceChildren();
    if (this.file && !/\.voice$/i.test(file.name)) {
      const shown = this.shown.appendChild(player(file, file.type.startsWith("video/")));
      shown.onerror = () => shown.remove(); // the server reads more formats than a browser plays
    }
    this.clear.hidden = !this.file;
    const tooLarge = `${file?.name} is larger than the limit of ${this.megabytes} MB.`;
    tell(this.status, refused ? tooLarge : file ? `${file.name} ${note}` : this.hint, refused);
    this.changed(before);
  }

  end() {
    this.recording?.microphone?.close();
    [this.recording, this.meter.hidden, this.button.textContent] = [null, true, "Record"];
    this.button.classList.remove("on");
  }

  stop(note = "", bad = false) {
    const { blocks } = this.recording;
    this.end();
    if (!blocks.length) return tell(this.status, note || this.file?.name || this.hint, bad);
    const samples = new Float32Array(blocks.length * BLOCK);
    blocks.forEach((block, i) => samples.set(block, i * BLOCK));
    this.take(new File([wav(samples, RATE, false)], "recording.wav", { type: "audio/wav" }), note && `(${note})`);
  }

  async record() {
    const own = (this.recording = { blocks: [] });
    const most = Math.min(this.seconds, Math.floor((this.megabytes * 2 ** 20) / (2 * RATE)));
    this.button.textContent = "Stop";
    this.button.classList.add("on");
    tell(this.status, "Opening the microphone…");
    try {
      own.microphone = new Microphone((reason) => this.recording === own && this.stop(reason, true));
      const port = await own.microphone.open(await this.worklet, { size: BLOCK, cushion: 0 });
      if (!port) return;
      this.meter.hidden = false;
      port.onmessage = ({ data: { samples, peak } }) => {
        if (this.recording !== own) return;
        if (!samples) return (this.meter.value = meterValue(peak));
        const seconds = (own.blocks.push(samples) * BLOCK) / RATE;
        if (seconds >= most) return this.stop(`It stopped at the limit of ${most} s.`);
        if (own.blocks.length % 10 === 1) tell(this.status, `Recording: ${Math.floor(seconds)} of ${most} s.`);
      };
    } catch (error) {
      if (this.recording === own) this.stop(microphoneTrouble(error), true);
    }
  }
}

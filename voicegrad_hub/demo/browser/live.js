// The Live tab: it joins the microphone to the socket that live.py describes.
import { tell } from "./clip.js";
import { Microphone, RATE, meterValue, microphoneTrouble } from "./microphone.js";

const BLOCK = 768, CUSHION = 0.04; // samples; and seconds by which a block may be late
const MOST_UNSENT = 20000; // bytes; on a slow line, sound is skipped and never queued
const LATE = 2000, LOST = 6000, TROUBLE_LASTS = 5000; // ms
const SILENT = "The server has stopped answering. Check the connection.";

function packed({ stamp, samples }) {
  const message = new ArrayBuffer(4 + 2 * samples.length);
  new DataView(message).setUint32(0, stamp, true);
  new Int16Array(message, 4).set(samples.map((sample) => Math.round(32767 * Math.max(-1, Math.min(1, sample)))));
  return message;
}

function unpacked(message) {
  const samples = Float32Array.from(new Int16Array(message, 4), (sample) => sample / 32768);
  return { stamp: new DataView(message).getUint32(0, true), samples };
}

export class Live {
  constructor(element, server, path, worklet, choice) {
    const [button, status, meter, delay, trouble] =
      ["button", "[role=status]", "meter", ".delay", ".trouble"].map((name) => element.querySelector(name));
    Object.assign(this, { server, path, worklet, choice, button, status, meter, delay, trouble });
    button.onclick = () => (this.call ? this.stop("Stopped.") : this.start());
  }

  stop(reason, bad = false) {
    if (!this.call) return;
    const { microphone, socket, watch } = this.call;
    this.call = null;
    clearInterval(watch);
    microphone?.close();
    socket?.close();
    [this.button.textContent, this.meter.value, this.delay.textContent, this.trouble.textContent] = ["Start", 0, "", ""];
    this.button.classList.remove("on");
    tell(this.status, reason, bad);
  }

  async request() {
    const { name, speaker, file } = await this.choice.resolve();
    const own = file && { file: await this.server.upload(file), agreed: true };
    return { voice: speaker ?? name, sample_rate: RATE, ...own };
  }

  // While a new choice is not ready, the call goes on in the voice that the status names.
  async follow() {
    const [own, turn] = [this.call, (this.turn = {})];
    if (own?.socket?.readyState !== WebSocket.OPEN) return;
    try {
      const request = await this.request();
      if (this.call === own && this.turn === turn) own.socket.send(JSON.stringify(request));
    } catch (error) {
      if (this.call === own && this.turn === turn) tell(this.status, `Still live, as ${own.voice}. ${error.message}`, true);
    }
  }

  async start() {
    const own = (this.call = { dropouts: 0 });
    const end = (reason) => this.call === own && this.stop(reason, true);
    this.button.textContent = "Stop";
    this.button.classList.add("on");
    tell(this.status, "Connecting…");
    try {
      own.microphone = new Microphone(end);
      const request = await this.request();
      const port = this.call === own && (await own.microphone.open(await this.worklet, { size: BLOCK, cushion: CUSHION }));
      if (port) this.connect(own, port, request, end);
    } catch (error) {
      end(error instanceof TypeError ? SILENT : microphoneTrouble(error));
    }
  }

  connect(own, port, request, end) {
    const socket = (own.socket = new WebSocket(this.server.root.replace(/^http/, "ws") + this.path));
    [socket.binaryType, own.heard] = ["arraybuffer", Date.now()];
    socket.onopen = () => socket.send(JSON.stringify(request));
    socket.onclose = (event) => end(event.reason || "The connection was lost.");
    socket.onmessage = ({ data }) => {
      own.heard = Date.now();
      if (typeof data !== "string") return port.postMessage(unpacked(data));
      if (this.call === own) Object.assign(own, JSON.parse(data));
    };
    own.watch = setInterval(() => {
      const [now, waited] = [Date.now(), Date.now() - own.heard];
      if (waited > LOST) return end(SILENT);
      const words = waited > LATE ? SILENT : own.voice === undefined ? "Connecting…" : `Live, as ${own.voice}. Say something.`;
      if (words !== own.words) tell(this.status, (own.words = words), waited > LATE);
      const why = "The sound breaks up, because the server or the connection cannot keep up. A recording will convert cleanly.";
      this.trouble.textContent = now - own.broke < TROUBLE_LASTS ? why : "";
    }, 100);
    port.onmessage = ({ data }) => {
      if (this.call !== own) return;
      if (!data.samples) return this.showFigures(own, data);
      if (own.latency && socket.readyState === WebSocket.OPEN && socket.bufferedAmount < MOST_UNSENT) socket.send(packed(data));
    };
  }

  showFigures(own, { peak, trip, dropouts }) {
    this.meter.value = meterValue(peak);
    if (dropouts > Math.max(own.dropouts, 1)) own.broke = Date.now();
    own.dropouts = dropouts;
    if (!trip) return;
    const [whole, part] = [own.latency + trip + own.microphone.latency, own.latency].map((seconds) => Math.round(1000 * seconds));
    this.delay.textContent = `Delay: ${whole} ms, of which the conversion takes ${part}. Dropouts: ${dropouts}.`;
  }
}

// A microphone and the loudspeakers, joined by worklet.js. Whatever goes wrong is told in plain words.
export const RATE = 48000; // the browser resamples to and from whatever the sound card runs at
const PATIENCE = 3000; // ms
const BLOCKED = "The microphone is blocked. Allow it for this site, by the icon beside the address, and try again.";

// A track ends in the same way whether the device or the permission has gone.
async function whyItEnded() {
  const permission = await navigator.permissions?.query({ name: "microphone" }).catch(() => {});
  return permission?.state === "denied" ? BLOCKED : "The microphone was unplugged, or is no longer allowed.";
}

export function microphoneTrouble(error) {
  return (
    {
      NotAllowedError: BLOCKED,
      NotFoundError: "No microphone was found. Plug one in, and try again.",
      NotReadableError: "The microphone could not be opened. Another program may be using it.",
      NotSupportedError: `This browser cannot use the microphone at ${RATE / 1000} kHz. Try another browser.`,
    }[error.name] ?? error.message
  );
}

// As a share of a meter, from 60 dB under full scale.
export const meterValue = (peak) => Math.max(0, 1 + Math.log10(peak + 1e-9) / 3);

export class Microphone {
  // Call this in the handler of a click, where a browser lets sound start. `ended` is given a reason.
  constructor(ended) {
    this.ended = ended;
    this.context = new AudioContext({ sampleRate: RATE, latencyHint: "interactive" });
    this.context.resume().catch(() => {});
  }

  // Gives the worklet's port, or null if it was closed meanwhile. `options` are the worklet's.
  async open(worklet, options) {
    if (!navigator.mediaDevices) throw new Error("A browser offers the microphone only over HTTPS or on localhost.");
    // The browser's own processing would take the converted voice for an echo, and the networks cope with noise.
    const audio = { channelCount: 1, echoCancellation: false, noiseSuppression: false, autoGainControl: false };
    this.stream = await navigator.mediaDevices.getUserMedia({ audio });
    if (!this.closed) await this.context.audioWorklet.addModule(worklet);
    if (!this.closed && !(await this.running())) throw new Error("The browser did not let sound start. Try again.");
    if (this.closed) return this.close() ?? null;
    const shape = { channelCount: 1, channelCountMode: "explicit", outputChannelCount: [1] };
    const node = new AudioWorkletNode(this.context, "voicegrad", { ...shape, processorOptions: options });
    this.context.createMediaStreamSource(this.stream).connect(node).connect(this.context.destination);
    this.stream.getAudioTracks()[0].onended = async () => this.ended(await whyItEnded());
    this.context.onstatechange = async () => {
      if (!this.closed && !(await this.running()) && !this.closed) this.ended("The browser stopped the sound.");
    };
    return node.port;
  }

  // Safari starts a context suspended, and suspends it again for a telephone call.
  async running() {
    if (this.context.state !== "running") {
      await Promise.race([this.context.resume().catch(() => {}), new Promise((done) => setTimeout(done, PATIENCE))]);
    }
    return this.context.state === "running";
  }

  // Seconds that the browser says its devices add.
  get latency() {
    const input = this.stream.getAudioTracks()[0].getSettings().latency || 0;
    return input + (this.context.baseLatency || 0) + (this.context.outputLatency || 0);
  }

  close() {
    this.closed = true;
    this.stream?.getTracks().forEach((track) => track.stop());
    if (this.context.state !== "closed") this.context.close().catch(() => {});
  }
}

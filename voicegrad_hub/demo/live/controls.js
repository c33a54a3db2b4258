// Joins the microphone, the audio thread and the socket. Gradio gives `element`, and tab.py `given`.
const [select, button, status, delay] = ["select", "button", "[role=status]", ".delay"].map((name) =>
  element.querySelector(name),
);
const MOST_UNSENT = 20000; // bytes; on a slow line, sound is skipped and never queued
let call = null;

for (const [label, id] of given.voices) select.add(new Option(label, id));

function stop(ended, reason) {
  ended.microphone?.getTracks().forEach((track) => track.stop());
  ended.socket?.close();
  if (ended.context && ended.context.state !== "closed") ended.context.close();
  if (call !== ended) return;
  call = null;
  [button.textContent, status.textContent, delay.textContent] = ["Start", reason, ""];
}

function connect(own, node) {
  const address = new URL(window.gradio_config.root.replace(/\/$/, "") + given.path, location.href);
  address.protocol = location.protocol === "https:" ? "wss:" : "ws:";
  const socket = (own.socket = new WebSocket(address));
  let latency = null;
  socket.binaryType = "arraybuffer";
  socket.onopen = () => socket.send(JSON.stringify({ voice: select.value, sample_rate: own.context.sampleRate }));
  socket.onclose = (event) => stop(own, event.reason || "The connection was lost.");
  socket.onmessage = ({ data }) => {
    if (typeof data !== "string") return node.port.postMessage(data, [data]);
    const answer = JSON.parse(data);
    [latency, status.textContent] = [answer.latency, `Live, as ${answer.voice}. Say something.`];
  };
  node.port.onmessage = ({ data }) => {
    if (latency === null || call !== own) return;
    if (data instanceof ArrayBuffer) {
      if (socket.readyState === WebSocket.OPEN && socket.bufferedAmount < MOST_UNSENT) socket.send(data);
      return;
    }
    const input = own.microphone.getAudioTracks()[0].getSettings().latency || 0;
    const total = latency + data.trip + input + own.context.baseLatency + (own.context.outputLatency || 0);
    const [whole, part] = [total, latency].map((seconds) => Math.round(1000 * seconds));
    delay.textContent = `Delay: ${whole} ms, of which the conversion takes ${part}. Dropouts: ${data.dropouts}.`;
  };
}

async function start() {
  const own = (call = {});
  [button.textContent, status.textContent] = ["Stop", "Connecting…"];
  try {
    if (!navigator.mediaDevices) throw new Error("the browser offers one only over HTTPS or on localhost");
    own.context = new AudioContext({ latencyHint: "interactive" });
    // The browser's own processing would take the converted voice for an echo, and the networks cope with noise.
    const audio = { channelCount: 1, echoCancellation: false, noiseSuppression: false, autoGainControl: false };
    own.microphone = await navigator.mediaDevices.getUserMedia({ audio });
    await own.context.audioWorklet.addModule(URL.createObjectURL(new Blob([given.worklet], { type: "text/javascript" })));
    if (call !== own) return stop(own);
    const options = { channelCount: 1, channelCountMode: "explicit", outputChannelCount: [1] };
    const node = new AudioWorkletNode(own.context, "voicegrad", options);
    own.context.createMediaStreamSource(own.microphone).connect(node).connect(own.context.destination);
    own.microphone.getAudioTracks()[0].onended = () => stop(own, "The microphone was unplugged.");
    connect(own, node);
  } catch (error) {
    stop(own, `Cannot use the microphone: ${error.message}.`);
  }
}

button.addEventListener("click", () => (call ? stop(call, "Stopped.") : start()));
select.addEventListener("change", () => {
  if (call?.socket?.readyState === WebSocket.OPEN) call.socket.send(JSON.stringify({ voice: select.value }));
});

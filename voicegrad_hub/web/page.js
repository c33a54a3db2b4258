// The static page: its controls, and what they tell the worker.
import { decode, download, wav } from "./files.js";
import { Microphone, RATE, meterValue, microphoneTrouble } from "./microphone.js";

const RECORDING_SECONDS = 60, CLIP_SECONDS = 600;
const TOO_SLOW = 0.85; // of real time
const CUSHION = 0.04; // seconds by which a step may be late
const $ = (id) => document.getElementById(id);
const voices = new Map();
let page, worker, worklet, call, clip, converting;

const tell = (id, words, bad = false) => Object.assign($(id), { textContent: words, className: bad ? "bad" : "" });
const parsed = async (url) => JSON.parse(new TextDecoder().decode(await download({ url })));

async function load() {
  [$("retry").hidden, $("download").hidden, $("download").value] = [true, false, 0];
  tell("loading", "Downloading the model…");
  try {
    const files = new Map(Object.entries(await parsed("voices.json")));
    page = await parsed("page.json");
    const total = ($("download").max = Object.values(page.parts).reduce((sum, part) => sum + part.size, 0));
    const arrived = (bytes) => {
      $("download").value += bytes;
      $("megabytes").textContent = `${($("download").value / 1e6).toFixed(0)} of ${(total / 1e6).toFixed(0)} MB`;
    };
    const parts = Object.entries(page.parts).map(async ([name, part]) => [name, await download(part, arrived)]);
    const own = [...files].map(async ([id, url]) => voices.set(id, new Float32Array(await download({ url }))));
    const [code, ...rest] = await Promise.all([download({ url: "worklet.js" }), ...parts, ...own]);
    worklet = URL.createObjectURL(new Blob([code], { type: "text/javascript" }));
    $("voice").replaceChildren(...page.voices.map(([id, words]) => new Option(words ? `${id}: ${words}` : id, id)));
    $("fair-use").textContent = page.fairUse;
    $("credits").textContent = `The model's licence is ${page.license}. It was trained on: ${page.credits.join(" ")}`;
    tell("loading", "Starting the model…");
    worker = new Worker("worker.js", { type: "module" });
    worker.onmessage = ({ data }) => heard(data);
    worker.onerror = () => heard({ failed: "its worker did not start" });
    sendVoice();
    const { rate, step, state, lag } = page;
    worker.postMessage(["load", { ...Object.fromEntries(rest.slice(0, parts.length)), rate, step, state, lag }]);
  } catch (error) {
    cannotGoOn(error.message);
  }
}

function cannotGoOn(words) {
  stop("");
  worker?.terminate();
  converting = null;
  [$("controls").disabled, $("start-up").hidden, $("download").hidden, $("retry").hidden] = [true, false, true, false];
  tell("loading", words, true);
}

function heard({ failed, ready, load, progress, converted }) {
  if (failed) return cannotGoOn(`The model could not run in this browser: ${failed}.`);
  if (ready) [$("start-up").hidden, $("controls").disabled] = [true, false];
  if (load !== undefined) {
    $("load").textContent = `${Math.round(100 * load)}%`;
    $("slow").hidden = load < TOO_SLOW;
  }
  if (progress !== undefined) $("converting").value = progress;
  if (converted) showResult(converted);
}

function sendVoice() {
  const values = voices.get($("voice").value).slice();
  values[0] = $("pitch").valueAsNumber;
  $("semitones").textContent = `${values[0] > 0 ? "+" : ""}${values[0]} semitones`;
  worker.postMessage(["voice", values]);
  if (call?.live && call.port) tell("status", `Live, as ${$("voice").value}. Say something.`);
}

function showButtons() {
  $("live").textContent = call?.live ? "Stop" : "Start talking";
  $("record").textContent = call && !call.live ? "Stop and convert" : "Record";
  $("live").classList.toggle("on", Boolean(call?.live));
  $("record").classList.toggle("on", Boolean(call && !call.live));
  for (const id of ["live", "record", "choose", "again"]) $(id).ariaDisabled = String(Boolean(converting));
  [$("again").hidden, $("converting").hidden] = [!clip, !converting];
}

function stop(reason, bad = false) {
  if (!call) return;
  const { microphone, live, blocks } = call;
  microphone.close();
  call = null;
  worker.postMessage(["live", null]);
  [$("level").value, $("clip-level").value, $("clip-level").hidden, $("delay").textContent] = [0, 0, true, "–"];
  tell(live ? "status" : "clip-status", reason, bad);
  if (blocks.length) { // what was recorded is not lost, whatever ended it
    const samples = new Float32Array(blocks.length * page.step);
    blocks.forEach((block, i) => samples.set(block, i * page.step));
    convert({ samples, name: "recording", note: bad ? `${reason} ` : "" });
  }
  showButtons();
}

async function start(live) {
  const own = (call = { live, blocks: [] });
  $("result").pause();
  tell(live ? "status" : "clip-status", "Opening the microphone…");
  showButtons();
  try {
    own.microphone = new Microphone((reason) => call === own && stop(reason, true));
    if (!(own.port = await own.microphone.open(worklet, { size: page.step, cushion: CUSHION }))) return;
  } catch (error) {
    own.microphone ??= { close() {} };
    return call === own && stop(microphoneTrouble(error), true);
  }
  own.port.onmessage = ({ data: { samples, peak, trip, dropouts } }) => {
    if (call !== own) return;
    if (samples) return own.blocks.push(samples) * page.step >= RECORDING_SECONDS * RATE && stop("");
    $(live ? "level" : "clip-level").value = meterValue(peak);
    if (!trip) return;
    $("delay").textContent = `${Math.round(1000 * (page.lag + trip + own.microphone.latency))} ms`;
    $("dropouts").textContent = dropouts;
  };
  if (!live) return [($("clip-level").hidden = false), tell("clip-status", `Recording, for up to ${RECORDING_SECONDS} s.`)];
  const { port1, port2 } = new MessageChannel(); // so that sound never waits for the page
  worker.postMessage(["live", port1], [port1]);
  own.port.postMessage(port2, [port2]);
  sendVoice();
}

function convert(given) {
  clip = given;
  converting = { voice: $("voice").value, pitch: $("pitch").valueAsNumber };
  $("converting").value = 0;
  tell("clip-status", "Converting…");
  showButtons();
  worker.postMessage(["clip", clip.samples]);
}

function showResult(samples) {
  const { voice, pitch } = converting;
  converting = null;
  showButtons();
  if (!samples.some(Boolean)) return tell("clip-status", `${clip.note}There is no speech in that clip.`, true);
  URL.revokeObjectURL($("result").src);
  $("save").href = $("result").src = URL.createObjectURL(wav(samples, RATE));
  $("save").download = `${clip.name}-${voice}.wav`.replace(/[^\p{L}\p{N}._-]+/gu, "_");
  $("outcome").hidden = false;
  tell("clip-status", `${clip.note}${clip.name}, as ${voice}${pitch ? `, moved by ${pitch} semitones` : ""}.`);
  $("result").play().catch(() => {});
}

async function take(file) {
  if (!file || converting || $("controls").disabled) return;
  if (call) call.blocks.length = 0;
  stop("Stopped.");
  try {
    const { samples, cut } = await decode(file, RATE, CLIP_SECONDS);
    const note = cut ? `Only the first ${CLIP_SECONDS / 60} minutes were used. ` : "";
    if (!converting) convert({ samples, name: file.name.replace(/\.\w+$/, ""), note });
  } catch (error) {
    tell("clip-status", error.message, true);
  }
}

function toggle(live) {
  const same = call?.live === live;
  stop("Stopped.");
  if (!same && !converting) start(live);
}

$("live").onclick = () => toggle(true);
$("record").onclick = () => toggle(false);
$("again").onclick = () => [stop("Stopped."), converting || convert(clip)];
$("choose").onclick = () => converting || $("file").click();
$("file").onchange = () => [take($("file").files[0]), ($("file").value = "")];
$("voice").onchange = $("pitch").oninput = sendVoice;
$("retry").onclick = load;
document.ondragover = (event) => event.preventDefault();
document.ondrop = (event) => [event.preventDefault(), take(event.dataTransfer.files[0])];
load();

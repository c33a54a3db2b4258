// The static page: its controls, and what they tell the worker.
import { decode, download, downloadJson, wav } from "./files.js";
import { Microphone, RATE, meterValue, microphoneTrouble } from "./microphone.js";

const RECORDING_SECONDS = 60, CLIP_SECONDS = 600;
const TOO_SLOW = 0.85; // of real time
const CUSHION = 0.04; // seconds by which a step may be late
const $ = (id) => document.getElementById(id);
// After the address's #: the `voice` to start on; an `own` voice's file on this site, and its `name`; and `embedded`.
const asked = new URLSearchParams(location.hash.slice(1));
let voices = []; // each has an id, a label and the graph's values
let page, worker, worklet, sample, call, clip;
let job, jobs = 0; // the reading or conversion under way, and how many there have been

const tell = (id, words, bad = false) => Object.assign($(id), { textContent: words, className: bad ? "bad" : "" });
const chosen = () => voices[$("voice").selectedIndex];

async function loadVoices() {
  const listed = page.voices.map((voice) => ({ ...voice, label: voice.description ? `${voice.description} (${voice.id})` : voice.id }));
  if (asked.has("own") && new URL(asked.get("own"), location.href).origin === location.origin) {
    listed.unshift({ id: "own", label: asked.get("name") ?? "Your voice", url: asked.get("own"), size: listed[0].size });
  }
  voices = await Promise.all(listed.map(async (voice) => ({ ...voice, values: new Float32Array(await download(voice)) })));
  $("voice").replaceChildren(...voices.map(({ id, label }) => new Option(label, id)));
  $("voice").selectedIndex = Math.max(voices.findLastIndex(({ id }) => id === asked.get("voice")), 0);
}

async function load() {
  [$("retry").hidden, $("download").hidden, $("download").value] = [true, false, 0];
  tell("loading", "Downloading the model…");
  try {
    page = await downloadJson("page.json");
    const total = ($("download").max = Object.values(page.parts).reduce((sum, part) => sum + part.size, 0));
    const arrived = (bytes) => {
      $("download").value += bytes;
      $("megabytes").textContent = `${($("download").value / 1e6).toFixed(0)} of ${(total / 1e6).toFixed(0)} MB`;
    };
    const parts = Promise.all(Object.entries(page.parts).map(async ([name, part]) => [name, await download(part, arrived)]));
    const [code, said, files] = await Promise.all([download({ url: "worklet.js" }), download(page.sample), parts, loadVoices()]);
    worklet = URL.createObjectURL(new Blob([code], { type: "text/javascript" }));
    sample = (await decode(new File([said], page.sample.url), RATE, CLIP_SECONDS)).samples;
    $("fair-use").textContent = page.fairUse;
    $("credits").textContent = `The model's licence is ${page.license}. It was trained on: ${page.credits.join(" ")}`;
    tell("loading", "Starting the model…");
    worker = new Worker("worker.js", { type: "module" });
    worker.onmessage = ({ data }) => heard(data);
    worker.onerror = () => heard({ failed: "The worker did not start." });
    sendVoice();
    const { rate, step, state, lag } = page;
    worker.postMessage(["load", { ...Object.fromEntries(files), rate, step, state, lag }]);
  } catch (error) {
    cannotGoOn(error.message);
  }
}

function cannotGoOn(words) {
  stop("");
  worker?.terminate();
  job = null;
  showButtons();
  [$("controls").disabled, $("start-up").hidden, $("download").hidden, $("retry").hidden] = [true, false, true, false];
  tell("loading", words, true);
}

function heard({ failed, ready, load, id, progress, converted }) {
  if (failed) {
    console.error(failed);
    return cannotGoOn("The model could not run in this browser. Close other tabs and try again, or use a newer browser.");
  }
  if (ready) [$("start-up").hidden, $("controls").disabled] = [true, false];
  if (load !== undefined) {
    $("load").textContent = `${Math.round(100 * load)}%`;
    if (load >= TOO_SLOW) $("slow").hidden = false; // and it stays, since the load wavers
  }
  if (!job || id !== job.id) return;
  if (progress !== undefined) $("converting").value = progress;
  if (converted) finish().done(converted);
}

function voiceValues() {
  const values = chosen().values.slice();
  values.set([$("pitch").valueAsNumber, $("formants").valueAsNumber]);
  return values;
}

function sendVoice() {
  for (const [slider, label] of [["pitch", "semitones"], ["formants", "formant-semitones"]]) {
    $(label).textContent = `${$(slider).valueAsNumber > 0 ? "+" : ""}${$(slider).valueAsNumber} semitones`;
  }
  worker.postMessage(["voice", voiceValues()]);
  if (call?.live && call.port) tell("status", `Live, as ${chosen().label}. Say something.`);
}

function showButtons() {
  const recording = Boolean(call && !call.live);
  $("live").textContent = call?.live ? "Stop" : "Start talking";
  $("record").textContent = recording ? "Stop and convert" : "Record";
  $("hear").textContent = job?.sample ? "One moment…" : "Hear this voice";
  $("live").classList.toggle("on", Boolean(call?.live));
  $("record").classList.toggle("on", recording);
  $("record").ariaDisabled = String(Boolean(job));
  for (const id of ["live", "hear", "choose", "again"]) $(id).ariaDisabled = String(Boolean(job) || recording);
  $("again").hidden = !clip;
  $("cancel").hidden = $("converting").hidden = !job || Boolean(job.sample);
}

function stop(reason, bad = false) {
  if (!call) return;
  const { microphone, live, blocks } = call;
  microphone.close();
  call = null;
  worker.postMessage(["live", null]);
  [$("level").value, $("clip-level").value, $("clip-level").hidden] = [0, 0, true];
  [$("delay").textContent, $("timer").textContent] = ["–", ""];
  tell(live ? "status" : "clip-status", reason, bad);
  if (blocks.length) { // what was recorded is not lost, whatever ended it
    const samples = new Float32Array(blocks.length * page.step);
    blocks.forEach((block, i) => samples.set(block, i * page.step));
    convert({ samples, name: "recording", note: reason });
  }
  showButtons();
}

function record(samples) {
  const seconds = (call.blocks.push(samples) * page.step) / RATE;
  $("timer").textContent = `${Math.floor(seconds)} of ${RECORDING_SECONDS} s`;
  if (seconds >= RECORDING_SECONDS) stop(`The recording stopped at the limit of ${RECORDING_SECONDS} s.`);
}

async function start(live) {
  const own = (call = { live, blocks: [] });
  for (const id of ["result", "sample"]) $(id).pause();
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
    if (samples) return live || record(samples); // a live call's first blocks come here too, until the worker is linked
    $(live ? "level" : "clip-level").value = meterValue(peak);
    if (!trip) return;
    $("delay").textContent = `${Math.round(1000 * (page.lag + trip + own.microphone.latency))} ms`;
    $("dropouts").textContent = dropouts;
  };
  if (!live) return [($("clip-level").hidden = false), tell("clip-status", "Recording…")];
  const { port1, port2 } = new MessageChannel(); // so that sound never waits for the page
  worker.postMessage(["live", port1], [port1]);
  own.port.postMessage(port2, [port2]);
  sendVoice();
}

// Starts a job in place of any other. If it has `samples`, its `done` is given their conversion.
function begin({ samples, ...more } = {}) {
  job = { id: ++jobs, ...more };
  $("converting").removeAttribute("value");
  showButtons();
  worker.postMessage(["clip", { id: job.id, samples, values: voiceValues() }]);
  return job;
}

function finish() {
  const ended = job;
  job = null;
  showButtons();
  return ended;
}

function play(id, samples) {
  URL.revokeObjectURL($(id).src);
  $(id).src = URL.createObjectURL(wav(samples, RATE));
  $(id).play().catch(() => {});
}

function convert(given) {
  const [voice, pitch, formants] = [chosen(), $("pitch").valueAsNumber, $("formants").valueAsNumber];
  const done = (samples) => {
    if (!samples.some(Boolean)) return tell("clip-status", `${given.note} There is no speech in ${given.name}.`, true);
    clip = given;
    play("result", samples);
    $("save").href = $("result").src;
    $("save").download = `${clip.name}-${voice.id}${pitch ? `-pitch${pitch}` : ""}${formants ? `-formants${formants}` : ""}.wav`.replace(/[^\p{L}\p{N}._-]+/gu, "_");
    $("outcome").hidden = false;
    tell("caption", `${clip.name}, as ${voice.label}${pitch ? `, moved by ${pitch} semitones` : ""}${formants ? `, with formants moved by ${formants}` : ""}.`);
    tell("clip-status", clip.note);
    showButtons();
  };
  tell("clip-status", `${given.note} Converting ${given.name}…`);
  begin({ samples: given.samples, done, given });
}

function cancel() {
  clip = job.given ?? clip; // a recording can still be converted again
  begin();
  finish();
  tell("clip-status", "Cancelled.");
}

async function take(file) {
  if (!file || $("controls").disabled) return;
  if (call && !call.live) return tell("clip-status", `Still recording. Stop that first, and then give ${file.name} again.`, true);
  if (job && !job.sample) return tell("clip-status", `Still working. Wait or cancel, and then give ${file.name} again.`, true);
  stop("Stopped.");
  tell("clip-status", `Reading ${file.name}…`);
  const reading = begin();
  try {
    const { samples, cut } = await decode(file, RATE, CLIP_SECONDS);
    const note = cut ? `Only the first ${CLIP_SECONDS / 60} minutes were used.` : "";
    if (job === reading) convert({ samples, name: file.name.replace(/\.\w+$/, ""), note });
  } catch (error) {
    if (job === reading) [finish(), tell("clip-status", error.message, true)];
  }
}

function toggle(live) {
  const same = call?.live === live;
  stop(call?.live ? "Stopped." : "");
  if (!same && !job) start(live);
}

const onClick = (id, action) => ($(id).onclick = () => $(id).ariaDisabled === "true" || action());
onClick("live", () => toggle(true));
onClick("record", () => toggle(false));
onClick("again", () => [stop("Stopped."), convert(clip)]);
onClick("hear", () => [stop("Stopped."), begin({ samples: sample, sample: true, done: (said) => play("sample", said) })]);
onClick("choose", () => $("file").click());
onClick("cancel", cancel);
onClick("retry", load);
$("file").onchange = () => [take($("file").files[0]), ($("file").value = "")];
$("voice").onchange = $("pitch").oninput = $("formants").oninput = sendVoice;
$("title").hidden = asked.has("embedded");
document.ondragover = (event) => event.preventDefault();
document.ondrop = (event) => [event.preventDefault(), take(event.dataTransfer.files[0])];
load();

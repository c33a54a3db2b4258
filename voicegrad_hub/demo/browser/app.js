// The demo's three steps: the speech, the voice, the result. page.py gives `given`.
import { ClipBox, tell } from "./clip.js";
import { Live } from "./live.js";
import { showResult } from "./results.js";
import { Server } from "./server.js";
import { settingsPanel } from "./settings.js";
import { VoiceChoice } from "./voice.js";

export async function start(element, root, given) {
  const $ = (selector) => element.querySelector(selector);
  // It is fetched now, so that recording works without the network.
  const worklet = URL.createObjectURL(await (await fetch(new URL("worklet.js", import.meta.url))).blob());
  const server = new Server(root, given.jobs);
  const hint = `Record, or drop a sound or video file here. Up to ${given.seconds} s.`;
  const panel = settingsPanel($, given.samplers);
  const changed = () => [($("#start-only").hidden = true), panel.expect(speech.file)];
  const speech = new ClipBox($("#recording"), { ...given, hint, worklet, changed });
  let live, running;
  const choice = new VoiceChoice($, server, given, worklet, () => live?.follow());
  live = new Live($("#live"), server, given.live, worklet, choice);

  function report(words, done, bad = false) {
    tell($("#message"), words, bad);
    $("#progress").hidden = !running;
    if (done == null) $("#progress").removeAttribute("value");
    else $("#progress").value = done;
  }

  async function convert(startOnly = false) {
    running?.abort();
    const own = (running = new AbortController());
    const [{ file }, { settings, words }] = [speech, panel.read()];
    let [answer, voice, trouble] = [];
    [$("#convert").textContent, $("#start-only").hidden] = ["Cancel", true];
    report("Preparing…");
    $("#message").scrollIntoView({ block: "center" });
    try {
      if (speech.recording) throw new Error("You are still recording. Press Stop first.");
      if (!file && !choice.box?.recording) throw new Error("Record or upload some speech first.");
      voice = await choice.resolve();
      const all = { ...settings, speaker: voice.speaker, agreed: Boolean(voice.file), start_only: startOnly };
      answer = await server.run("convert", [file, voice.file], all, (...state) => running === own && report(...state), own);
    } catch (error) {
      trouble = error;
    }
    if (running !== own) return;
    finish(trouble?.message ?? "", Boolean(trouble));
    $("#start-only").hidden = !trouble?.answer?.too_long;
    if (trouble) return $("#message").scrollIntoView({ block: "center" });
    if (answer.background) words.push("background kept");
    const card = showResult($("#results"), answer, file.name, voice, startOnly ? [...words, `first ${given.seconds} s`] : words);
    card.querySelector("a").scrollIntoView({ block: "nearest" });
    card.querySelector("h3").scrollIntoView({ block: "nearest" });
  }

  function finish(words, bad) {
    [running, $("#convert").textContent] = [null, "Convert"];
    report(words, null, bad);
  }

  function showMode(mode) {
    live.stop("Stopped, since you left this tab.");
    if (speech.recording) speech.stop();
    for (const part of element.querySelectorAll("[data-mode]")) part.hidden = part.dataset.mode !== mode;
    for (const tab of $("#modes").children) tab.ariaSelected = String(tab.id === `tab-${mode}`);
  }

  given.examples.forEach((label, index) => {
    const button = Object.assign(document.createElement("button"), { type: "button", textContent: label });
    $("#examples").append(button);
    button.onclick = async () => {
      try {
        speech.take(new File([(await server.run("example", [], { index })).blob], `example-${index + 1}.flac`));
        convert();
      } catch (error) {
        tell(speech.status, error.message, true);
      }
    };
  });
  // The second click of a double click must not cancel.
  $("#convert").onclick = ({ detail }) => (!running ? convert() : detail < 2 && [running.abort(), finish("Cancelled.")]);
  Object.assign($("#start-only"), { textContent: `Convert the first ${given.seconds} s`, onclick: () => convert(true) });
  $("#tab-recording").onclick = () => showMode("recording");
  $("#tab-live").onclick = () => $("#live").hidden && showMode("live");
  [$("#modes").hidden, $("#keeping").hidden, $("#starting").hidden, $("#app").hidden] = [!given.live, !given.separates, true, false];
  $("#fine-print").textContent = given.fine_print;
}

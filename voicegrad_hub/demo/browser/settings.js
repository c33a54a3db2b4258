// The sampler and its settings. Only those that the sampler has are shown, and sent.
export function settingsPanel($, samplers) {
  const level = $("#start-level");
  const chosen = () => samplers[[...$("#sampler").querySelectorAll("input")].findIndex((input) => input.checked)];

  function reset() {
    const { highest, start, about_level, about_bnf, name } = chosen();
    Object.assign(level, { max: highest, value: start }).oninput();
    [$("#level > .hint").textContent, $("#with-bnf .hint").textContent] = [about_level, about_bnf ?? ""];
    [$("#with-bnf").hidden, $("#with-pitch").hidden] = [!about_bnf, name !== "fast"];
  }

  for (const { name, label, about } of samplers) {
    const row = Object.assign(document.createElement("label"), { className: "tick" });
    row.innerHTML = '<input type="radio" name="sampler"><span><strong></strong><span class="hint"></span></span>';
    Object.assign(row.firstChild, { value: name, checked: name === samplers[0].name, onchange: reset });
    [row.querySelector("strong").textContent, row.querySelector(".hint").textContent] = [label, about];
    $("#sampler").append(row);
  }
  level.oninput = () => ($("#level output").textContent = level.value);
  $("#level button").onclick = reset;
  reset();

  // Until the visitor chooses, the server keeps a video's background, and the tick shows that.
  let backgroundChosen = false;
  $("#background").onchange = () => (backgroundChosen = true);
  const expect = (file) => backgroundChosen || ($("#background").checked = Boolean(file?.type.startsWith("video/")));

  // Gives the settings, and a few words for each that tells this result from another.
  function read() {
    const { name, about_bnf } = chosen();
    const settings = { sampler: name, start_level: level.valueAsNumber, seed: $("#seed").valueAsNumber || 0 };
    if (about_bnf) settings.bnf = $("#bnf").checked;
    if (name === "fast") Object.assign(settings, { intonation: $("#intonation").value || null, pitch_shift: $("#shift").valueAsNumber || 0 });
    if (backgroundChosen) settings.background = $("#background").checked ? "keep" : "drop";
    const words = [
      name,
      `L′ ${settings.start_level}`,
      settings.bnf === false && "no BNF",
      settings.intonation && `${settings.intonation} intonation`,
      settings.pitch_shift && `pitch ${settings.pitch_shift > 0 ? "up" : "down"} ${Math.abs(settings.pitch_shift)}`,
      settings.seed && `seed ${settings.seed}`,
    ];
    return { settings, words: words.filter(Boolean) };
  }
  return { read, expect };
}

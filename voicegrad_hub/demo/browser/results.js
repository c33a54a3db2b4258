// The last few results, newest first. Each is held in the browser.
import { player } from "./clip.js";

const KEPT = 4;

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function showPictures(card, pictures) {
  const details = add(card, "details", { open: pictures.length > 2, className: "steps" });
  add(details, "summary", { textContent: pictures.length > 2 ? "The spectrogram, step by step" : "The spectrogram, before and after" });
  const [image, last] = [add(details, "img"), pictures.length - 1];
  const slider = add(details, "input", { type: "range", min: 0, max: last, value: last, ariaLabel: "Step" });
  const caption = add(details, "p", { className: "hint" });
  slider.oninput = () => {
    const at = slider.valueAsNumber;
    image.src = pictures[at];
    caption.textContent = image.alt = !at ? "The source" : last === 1 ? "The result" : `Step ${at} of ${last}`;
  };
  slider.oninput();
}

export function showResult(list, { blob, suffix, video, pictures, notices }, source, voice, words) {
  const card = Object.assign(document.createElement("article"), { id: "result" });
  const stem = [source.replace(/\.\w+$/, "").slice(0, 60), voice.stem.slice(0, 40), ...words].join("-");
  add(card, "h3", { textContent: `${source}, as ${voice.name}` });
  add(card, "p", { className: "hint", textContent: words.join(" · ") });
  const shown = card.appendChild(player(blob, video));
  const download = stem.replace(/′ /, "").replace(/[^\p{L}\p{N}.-]+/gu, "-") + suffix;
  add(card, "p", { className: "notices bad", textContent: [...(voice.notices ?? []), ...notices].join("\n") });
  add(card, "a", { className: "button", href: shown.src, download, textContent: "Download" });
  showPictures(card, pictures);

  for (const other of list.querySelectorAll("audio, video")) other.pause();
  for (const details of list.querySelectorAll("details")) details.open = false;
  list.firstChild?.removeAttribute("id");
  list.prepend(card);
  if (list.children.length > KEPT) URL.revokeObjectURL(list.removeChild(list.lastChild).querySelector("a").href);
  shown.play().catch(() => {});
  return card;
}

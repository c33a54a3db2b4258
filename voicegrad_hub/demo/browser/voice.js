// The one choice of voice: an offered one, or the visitor's own, which is learned once and kept here as a file.
import { ClipBox, tell } from "./clip.js";

export class VoiceChoice {
  constructor($, server, given, worklet, changed) {
    Object.assign(this, { $, server, given, changed, select: $("#voice"), message: $("#voice-message") });
    // An option's value is not its id, since an id may be any text.
    given.voices.forEach(([id, words]) => this.select.add(new Option(words ? `${id}: ${words}` : id)));
    this.select.onchange = () => {
      if (this.box?.recording) this.box.stop();
      this.show();
    };
    $("#listen").onclick = () => this.preview();
    if ($("#own-voice")) {
      this.select.add(new Option("Your own: a clip, or a .voice file…"), 0);
      this.select.selectedIndex = 1;
      const hint = "Record, choose or drop it here.";
      this.box = new ClipBox($("#reference"), { ...given, seconds: 30, hint, worklet, changed: (old) => this.replaced(old) });
      $("#learn").onclick = () => this.resolve().catch((error) => tell(this.message, error.message, true));
      $("#agreed").onchange = () => this.show();
    }
    this.show();
  }

  get offered() {
    return this.given.voices[this.select.selectedIndex - Boolean(this.box)]?.[0];
  }

  replaced(before) {
    if (before) this.$("#agreed").checked = false; // consent is for one clip
    this.learning = this.learned = null;
    if (this.box.file) this.select.selectedIndex = 0;
    this.show();
  }

  show(note = "") {
    const { $, offered, box, learned } = this;
    [$("#offered").hidden, $("#preview").hidden] = [offered === undefined, true];
    $("#preview").pause();
    if (box) [$("#own-voice").hidden, $("#learn").hidden, $("#save-voice").hidden] = [offered !== undefined, learned, !learned];
    tell(this.message, note);
    tell($("#in-use"), offered === undefined && !box.file ? "No voice yet." : `In use: ${offered ?? `your own, from ${box.file.name}`}`);
    this.changed();
  }

  async preview() {
    const [speaker, audio] = [this.offered, this.$("#preview")];
    try {
      const { blob } = await this.server.run("preview", [], { speaker });
      if (speaker !== this.offered) return;
      URL.revokeObjectURL(audio.src);
      Object.assign(audio, { src: URL.createObjectURL(blob), hidden: false }).play().catch(() => {});
    } catch (error) {
      tell(this.message, error.message, true);
    }
  }

  async learn(file) {
    tell(this.message, "Learning the voice…");
    try {
      const { blob, seconds, recorded, notices } = await this.server.run("learn", [file], { agreed: true });
      const name = file.name.replace(/\.\w+$/, "");
      if (file === this.box.file) {
        this.learned = true;
        URL.revokeObjectURL(this.$("#save-voice").href);
        Object.assign(this.$("#save-voice"), { href: URL.createObjectURL(blob), download: `${name}.voice` });
        const holds = recorded ? "that speech too" : "none of that recording";
        this.show([`Learned from ${Math.round(seconds)} s of speech. Its file holds ${holds}.`, ...notices].join("\n"));
      }
      return { name: `your voice (${name})`, stem: name, file: blob, notices };
    } catch (error) {
      if (file === this.box.file) [this.learning] = [null, tell(this.message, "")];
      throw error;
    }
  }

  // Gives {name, stem, and speaker or file}, or throws what the visitor must do first.
  async resolve() {
    const { offered, box } = this;
    if (box?.recording) throw new Error("You are still recording your own voice. Press Stop first.");
    if (offered !== undefined) return { name: offered, stem: offered, speaker: offered };
    if (!box.file) throw new Error("Record or choose a clip of your own voice first, or pick another voice.");
    if (!this.$("#agreed").checked) throw new Error("Confirm that the voice is yours, or that its owner agreed.");
    return (this.learning ??= this.learn(box.file));
  }
}

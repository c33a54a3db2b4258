// Gradio's own HTTP interface: uploads, its queue, and its files. The page keeps whatever it gets, so nothing expires.
const UPLOAD_LASTS = 5 * 60000; // ms for which the server is trusted to have kept a file
const SILENCE = 45000; // ms; the server's heartbeat comes every 15 s
const UNREACHABLE = "The server could not be reached. Nothing here is lost: check the connection, and try again.";

class Refusal extends Error {}

// On a Space, the Hub's page around this one knows whose GPU quota to use.
function quotaHeaders() {
  if (window.parent === window || !window.supports_zerogpu_headers) return {};
  return new Promise((answer) => {
    const { port1, port2 } = new MessageChannel();
    port1.onmessage = ({ data }) => answer(data ?? {});
    setTimeout(() => answer({}), 3000);
    window.parent.postMessage("zerogpu-headers", "https://huggingface.co", [port2]);
  });
}

async function* messages(response, alive) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let part, rest = ""; !(part = await reader.read()).done; alive()) {
    const lines = (rest + part.value).split("\n");
    rest = lines.pop();
    for (const line of lines) if (line.startsWith("data:")) yield JSON.parse(line.slice(5));
  }
}

export class Server {
  constructor(root, jobs) {
    Object.assign(this, { root, jobs, api: `${root}/gradio_api`, uploads: new WeakMap() });
  }

  async request(path, options) {
    const response = await fetch(`${this.api}/${path}`, options);
    if (response.status === 413) throw new Refusal("That file is too large for this server.");
    if (response.status === 503) throw new Refusal("The server is busy. Try again in a minute.");
    if (!response.ok) throw new Error(String(response.status));
    return response;
  }

  async upload(file, signal) {
    const body = new FormData();
    body.append("files", file, "upload"); // the content decides the format, and a name may be anything
    const [path] = await (await this.request("upload", { method: "POST", body, signal })).json();
    this.uploads.set(file, { path, time: Date.now() });
    return path;
  }

  isUploaded(file) {
    return Date.now() - this.uploads.get(file)?.time < UPLOAD_LASTS;
  }

  async attempt(job, files, settings, report, abort) {
    const { signal } = abort, data = [];
    for (const file of [files[0], files[1]]) {
      if (file && !this.isUploaded(file)) await [report("Sending…"), this.upload(file, signal)][1];
      data.push(file ? { path: this.uploads.get(file).path, meta: { _type: "gradio.FileData" } } : null);
    }
    const session = crypto.getRandomValues(new Uint32Array(4)).join("-");
    const body = JSON.stringify({ data: [...data, settings], fn_index: this.jobs[job], session_hash: session });
    const headers = { "Content-Type": "application/json", ...(await quotaHeaders()) };
    let timer;
    const alive = () => [clearTimeout(timer), (timer = setTimeout(() => abort.abort(new Error()), SILENCE))];
    try {
      alive();
      await this.request("queue/join", { method: "POST", body, headers, signal });
      for await (const message of messages(await this.request(`queue/data?session_hash=${session}`, { signal }), alive)) {
        if (message.msg === "estimation" && message.rank) report(`Waiting: ${message.rank} ahead of you…`);
        if (message.msg === "process_starts") report("Working…");
        if (message.msg === "progress") report("Converting…", message.progress_data.at(-1)?.progress);
        if (message.msg !== "process_completed") continue;
        if (!message.success) throw new Error("failed", { cause: message.output?.error || "The server could not do that." });
        const [answer] = message.output.data;
        if (answer.refusal) throw Object.assign(new Refusal(answer.refusal), { answer });
        return { ...answer, blob: await (await this.request(`file=${encodeURIComponent(answer.path)}`, { signal })).blob() };
      }
      throw new Error("it ended early");
    } finally {
      clearTimeout(timer);
    }
  }

  // Gives the server's answer, with its file as `blob`. An upload that has expired is sent again.
  async run(job, files, settings, report = () => {}, abort = new AbortController()) {
    for (let again = files.some((file) => file && this.isUploaded(file)); ; again = false) {
      try {
        return await this.attempt(job, files, settings, report, abort);
      } catch (error) {
        if (error instanceof Refusal || error.name === "AbortError") throw error;
        files.forEach((file) => this.uploads.delete(file));
        if (!again) throw new Error(typeof error.cause === "string" ? error.cause : UNREACHABLE);
      }
    }
  }
}

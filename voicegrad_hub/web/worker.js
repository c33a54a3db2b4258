// Runs stream.onnx, a step at a time. The graph does all the signal processing.
const MOST_WAITING = 6; // blocks; on a machine that falls behind, older sound is skipped
let ort, session, shape, voice, port, latestClip;
let queue = Promise.resolve(); // a session takes one call at a time

const tensor = (values) => new ort.Tensor("float32", values, [values.length]);

function newStream() {
  let state = tensor(new Float32Array(shape.state));
  return async (samples, own = voice) => {
    const result = await session.run({ audio: tensor(samples), state, voice: tensor(own) });
    state = result.next_state;
    return result.converted.data;
  };
}

function inTurn(work) {
  queue = queue.then(work).catch((error) => postMessage({ failed: String(error?.message ?? error) }));
}

const loadSince = (start, steps) => (performance.now() - start) / 1000 / ((steps * shape.step) / shape.rate);

const jobs = {
  async load({ script, wasm, graph, ...given }) {
    shape = given;
    ort = await import(URL.createObjectURL(new Blob([script], { type: "text/javascript" })));
    Object.assign(ort.env.wasm, { numThreads: 1, wasmBinary: wasm }); // threads would need special headers
    session = await ort.InferenceSession.create(new Uint8Array(graph), { logSeverityLevel: 3 });
    const [step, loads] = [newStream(), []];
    for (let round = 0; round < 5; round++) { // the first steps are slow, and would be dropouts
      const start = performance.now();
      for (let i = 0; i < 8; i++) await step(new Float32Array(shape.step));
      loads.push(loadSince(start, 8));
    }
    postMessage({ ready: true, load: Math.min(...loads) });
  },

  voice(values) {
    voice = values;
  },

  live(given) {
    port?.close();
    if (!(port = given)) return;
    const step = newStream();
    let [waiting, steps, load] = [0, 0, 0];
    given.onmessage = ({ data: { stamp, samples } }) => {
      if (++waiting > MOST_WAITING) return waiting--;
      // A timer lets blocks that have piled up be counted before the next is worked on.
      setTimeout(() => inTurn(async () => {
        const start = performance.now();
        given.postMessage({ stamp, samples: await step(samples) });
        [waiting, load] = [waiting - 1, load + loadSince(start, 1)];
        if (++steps % 32 === 0) [load] = [0, postMessage({ load: load / 32 })];
      }));
    };
  },

  // Only the latest clip is wanted, so a later one, or one without samples, cancels it.
  async clip({ id, samples, values }) {
    if (!samples) return;
    const [step, lag] = [newStream(), Math.round(shape.lag * shape.rate)];
    const all = new Float32Array(Math.ceil((samples.length + lag) / shape.step) * shape.step);
    all.set(samples);
    for (let at = 0; at < all.length; at += shape.step) {
      all.set(await step(all.slice(at, at + shape.step), values), at);
      if (at % (16 * shape.step)) continue;
      postMessage({ id, progress: at / all.length });
      await new Promise((done) => setTimeout(done)); // so that messages are heard
      if (id !== latestClip) return;
    }
    postMessage({ id, converted: all.subarray(lag, lag + samples.length) });
  },
};

onmessage = ({ data: [job, given] }) => {
  if (job === "clip") latestClip = given.id;
  inTurn(() => jobs[job](given));
};

// Bytes in and out: downloads, a visitor's clip, and the WAV that goes back.
const TAG = "Synthetic speech: converted to another voice by VoiceGrad\0";
const STALLED = 30000; // ms without a byte

// `arrived` is told the size of each chunk.
export async function download({ url, size, integrity }, arrived = () => {}) {
  const [abort, chunks] = [new AbortController(), []];
  let timer;
  const wait = () => [clearTimeout(timer), (timer = setTimeout(() => abort.abort(), STALLED))];
  try {
    wait();
    // A browser holds back a file whose hash it checks, so only another site's files are checked.
    const foreign = new URL(url, location.href).origin !== location.origin;
    const response = await fetch(url, { signal: abort.signal, cache: "no-cache", integrity: foreign ? integrity : "" });
    if (!response.ok) throw new Error(`the server answered ${response.status}`);
    for (let part, reader = response.body.getReader(); !(part = await reader.read()).done; wait()) {
      chunks.push(part.value);
      arrived(part.value.length);
    }
    const bytes = await new Blob(chunks).arrayBuffer();
    if (size && bytes.byteLength !== size) throw new Error("it came incomplete");
    return bytes;
  } catch (error) {
    throw new Error(`Could not download ${url.split("/").pop()} (${error.message}). Check the connection.`);
  } finally {
    clearTimeout(timer);
  }
}

// The browser decodes, resamples and mixes down.
export async function decode(file, rate, mostSeconds) {
  let decoded;
  try {
    decoded = await new OfflineAudioContext(1, 1, rate).decodeAudioData(await file.arrayBuffer());
  } catch {
    throw new Error(`This browser cannot read ${file.name} as sound. Try a WAV, MP3 or M4A file.`);
  }
  const mixer = new OfflineAudioContext(1, Math.min(decoded.length, mostSeconds * rate), rate);
  const source = new AudioBufferSourceNode(mixer, { buffer: decoded });
  source.connect(mixer.destination);
  source.start();
  return { samples: (await mixer.startRendering()).getChannelData(0), cut: decoded.duration > mostSeconds };
}

export function wav(samples, rate, converted = true) {
  const numbers = (...values) => new Uint32Array(values);
  const pcm = Int16Array.from(samples, (sample) => Math.round(sample * 32767));
  const format = ["fmt ", numbers(16, 0x10001, rate, 2 * rate, 0x100002)]; // PCM, mono, 16 bits
  const tag = ["LIST", numbers(12 + TAG.length), "INFOICMT", numbers(TAG.length), TAG];
  const body = new Blob(["WAVE", ...format, ...(converted ? tag : []), "data", numbers(pcm.byteLength), pcm]);
  return new Blob(["RIFF", numbers(body.size), body], { type: "audio/wav" });
}

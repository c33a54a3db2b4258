// Bytes in and out: downloads, a visitor's clip, and the WAV that goes back.
const TAG = "Synthetic speech: converted to another voice by VoiceGrad\0";
const STALLED = 30000; // ms without a byte

const suspects = new Set(); // the browser's cache may hold a damaged copy of these

function damaged(url) {
  suspects.add(url);
  return new Error(`${url.split("/").pop()} arrived damaged. Try again.`);
}

async function fetched(url, arrived) {
  const [abort, chunks] = [new AbortController(), []];
  let timer;
  const wait = () => [clearTimeout(timer), (timer = setTimeout(() => abort.abort(), STALLED))];
  try {
    wait();
    const response = await fetch(url, { signal: abort.signal, cache: suspects.has(url) ? "reload" : "no-cache" });
    if (!response.ok) throw new Error(`${url}: ${response.status}`);
    for (let part, reader = response.body.getReader(); !(part = await reader.read()).done; wait()) {
      chunks.push(part.value);
      arrived(part.value.length);
    }
    return await new Blob(chunks).arrayBuffer();
  } catch (error) {
    console.error(error);
    throw new Error(`Could not download ${url.split("/").pop()}. Check the connection, and try again.`);
  } finally {
    clearTimeout(timer);
  }
}

// `arrived` is told the size of each chunk. The browser's own check of `integrity` would hold the chunks back.
export async function download({ url, size, integrity }, arrived = () => {}) {
  const bytes = await fetched(url, arrived);
  if (size && bytes.byteLength !== size) throw damaged(url);
  if (!integrity || !crypto.subtle) return bytes; // there is none over plain HTTP, except on localhost
  const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));
  if (`sha256-${btoa(String.fromCharCode(...digest))}` !== integrity) throw damaged(url);
  return bytes;
}

export async function downloadJson(url) {
  const text = new TextDecoder().decode(await download({ url }));
  try {
    return JSON.parse(text);
  } catch {
    throw damaged(url);
  }
}

// The browser decodes, resamples and mixes down.
export async function decode(file, rate, mostSeconds) {
  let decoded;
  try {
    decoded = await new OfflineAudioContext(1, 1, rate).decodeAudioData(await file.arrayBuffer());
  } catch {
    throw new Error(`This browser cannot read ${file.name} as sound. Save it as WAV or MP3, and try again.`);
  }
  const mixer = new OfflineAudioContext(1, Math.min(decoded.length, mostSeconds * rate), rate);
  const source = new AudioBufferSourceNode(mixer, { buffer: decoded });
  source.connect(mixer.destination);
  source.start();
  return { samples: (await mixer.startRendering()).getChannelData(0), cut: decoded.duration > mostSeconds };
}

export function wav(samples, rate) {
  const numbers = (...values) => new Uint32Array(values);
  const pcm = Int16Array.from(samples, (sample) => Math.round(sample * 32767));
  const format = ["fmt ", numbers(16, 0x10001, rate, 2 * rate, 0x100002)]; // PCM, mono, 16 bits
  const tag = ["LIST", numbers(12 + TAG.length), "INFOICMT", numbers(TAG.length), TAG];
  const body = new Blob(["WAVE", ...format, ...tag, "data", numbers(pcm.byteLength), pcm]);
  return new Blob(["RIFF", numbers(body.size), body], { type: "audio/wav" });
}

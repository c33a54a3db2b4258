// The audio thread. Each block is sent with the moment of its first sample, which comes back with its conversion.
const BLOCK = 128 * Math.round(sampleRate / 8000); // samples, about 16 ms
const LEAST_CUSHION = 2, MOST_CUSHION = 10; // blocks in hand before playing; each dropout adds one

registerProcessor("voicegrad", class extends AudioWorkletProcessor {
  constructor() {
    super();
    Object.assign(this, { now: 0, queue: [], at: 0, playing: false, dropouts: 0 });
    Object.assign(this, { cushion: LEAST_CUSHION, least: Infinity, played: 0 });
    this.port.onmessage = ({ data }) => {
      this.queue.push(new DataView(data));
      if (this.queue.length > 2 * MOST_CUSHION) this.queue.splice(1, MOST_CUSHION);
    };
  }

  record(samples, count) {
    for (let i = 0; i < count; i++, this.now++) {
      const at = this.now % BLOCK;
      if (at === 0) (this.block = new DataView(new ArrayBuffer(4 + 2 * BLOCK))).setUint32(0, this.now, true);
      this.block.setInt16(4 + 2 * at, Math.round(Math.max(-1, Math.min(1, samples?.[i] ?? 0)) * 32767), true);
      if (at === BLOCK - 1) this.port.postMessage(this.block.buffer, [this.block.buffer]);
    }
  }

  nextBlock() {
    const trip = ((this.now - this.queue.shift().getUint32(0, true) - BLOCK) >>> 0) / sampleRate;
    [this.at, this.least] = [0, Math.min(this.least, this.queue.length)];
    if (!this.queue.length) {
      [this.playing, this.cushion] = [false, Math.min(this.cushion + 1, MOST_CUSHION)];
      this.dropouts++;
    }
    if (++this.played % 32 === 0) this.port.postMessage({ trip, dropouts: this.dropouts });
    if (this.played % 256 === 0) { // what four seconds never needed is only delay
      if (this.least > LEAST_CUSHION) this.queue.splice(0, this.least - LEAST_CUSHION);
      [this.least, this.cushion] = [Infinity, Math.max(this.cushion - 1, LEAST_CUSHION)];
    }
  }

  process([[heard]], [[output]]) {
    this.record(heard, output.length);
    this.playing ||= this.queue.length > this.cushion;
    for (let i = 0; i < output.length && this.playing; i++) {
      output[i] = this.queue[0].getInt16(4 + 2 * this.at, true) / 32768;
      if (++this.at === BLOCK) this.nextBlock();
    }
    return true;
  }
});

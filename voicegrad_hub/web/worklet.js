// The audio thread. It sends the microphone in blocks of {stamp, samples}, and plays the blocks that come back.
// A stamp is the moment of a block's first sample. Given a port, it sends the blocks there.
const MOST_CUSHION = 0.2; // seconds in hand before playing; each dropout adds a block
const REPORTS = 5, TRIM_AFTER = 10; // a second; and seconds

registerProcessor("voicegrad", class extends AudioWorkletProcessor {
  constructor({ processorOptions: { size, cushion } }) {
    super();
    Object.assign(this, { size, now: 0, queue: [], at: 0, waited: 0, playing: false, dropouts: 0, peak: 0, trip: 0 });
    Object.assign(this, { usual: cushion * sampleRate, cushion: cushion * sampleRate, least: Infinity, trimmed: 0 });
    this.link(this.port);
  }

  link(port) {
    this.partner = port;
    port.onmessage = ({ data }) => {
      if (data instanceof MessagePort) return this.link(data);
      this.queue.push(data);
      while (this.queue.length > 2 && this.inHand() > 2 * MOST_CUSHION * sampleRate) this.queue.splice(1, 1);
    };
  }

  inHand() {
    return this.queue.length * this.size - this.at;
  }

  record(samples, count) {
    for (let i = 0; i < count; i++, this.now++) {
      const at = this.now % this.size;
      if (at === 0) this.block = { stamp: this.now >>> 0, samples: new Float32Array(this.size) };
      this.peak = Math.max(this.peak, Math.abs((this.block.samples[at] = samples?.[i] ?? 0)));
      if (at === this.size - 1) this.partner.postMessage(this.block, [this.block.samples.buffer]);
      if (this.now % Math.round(sampleRate / REPORTS) === 0) {
        this.port.postMessage({ peak: this.peak, trip: this.trip, dropouts: this.dropouts });
        this.peak = 0;
      }
    }
  }

  nextBlock() {
    this.trip = ((this.now - this.queue.shift().stamp - this.size) >>> 0) / sampleRate;
    [this.at, this.least] = [0, Math.min(this.least, this.inHand() + this.at)];
    if (!this.queue.length) {
      [this.playing, this.waited, this.cushion] = [false, 0, Math.min(this.cushion + this.size / 2, MOST_CUSHION * sampleRate)];
      this.dropouts++;
    }
    if (this.now - this.trimmed > TRIM_AFTER * sampleRate) { // what was never needed for so long is only delay
      const spare = Math.floor((this.least - this.usual) / this.size) - 1;
      if (spare > 0) this.queue.splice(0, spare);
      [this.least, this.trimmed, this.cushion] = [Infinity, this.now, Math.max(this.cushion - this.size / 4, this.usual)];
    }
  }

  process([[heard]], [[output]]) {
    this.record(heard, output.length);
    if (!this.playing && this.queue.length) this.playing = (this.waited += output.length) >= this.cushion;
    for (let i = 0; i < output.length && this.playing; i++) {
      output[i] = this.queue[0].samples[this.at];
      if (++this.at === this.size) this.nextBlock();
    }
    return true;
  }
});

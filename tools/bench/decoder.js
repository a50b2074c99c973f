// The "On Start" code of the flow's function node. LABELS, the keys by SOH * 16 + id, and TOPICS,
// the topics by port, are put in front of it.

// Looking up a global is slow in the function node's sandbox, so each is looked up once.
const { Date, Number } = globalThis;

const CR = 0x0d;
const STATUS_DIGITS = 4;
const DATA_DIGITS = 8;
const QUALITIES = [
    null, "above_range", "below_range", "invalid_high", "invalid_low",
    "invalid", "invalid", "invalid",
];
const FIRST_INVALID = 3;
const INVALID = 5;
const HEX = new Int8Array(256).fill(-1);
[..."0123456789ABCDEF"].forEach((digit, value) => { HEX[digit.charCodeAt(0)] = value; });
const word = new Int32Array(1);
const float = new Float32Array(word.buffer);

// Keeps its place between messages, so it is right however the bytes are split.
class Decoder {
    constructor(topic) {
        this.topic = topic;
        this.sample = { time: "" };
        this.page = this.header = this.digits = this.bits = 0;
    }

    feed(bytes) {
        const messages = [];
        for (let i = 0; i < bytes.length; i++) {
            const byte = bytes[i];
            if (byte >= 1 && byte <= 5) {
                this.page = byte;
                this.header = this.digits = this.bits = 0;
            } else if (this.header === 0 && byte >= 0x80) {
                this.header = byte;
            } else if (this.header !== 0 && HEX[byte] >= 0) {
                this.bits = this.bits << 4 | HEX[byte];
                this.digits++;
            } else {
                if (byte === CR) this.takeLabel(messages);
                this.page = this.header = this.digits = 0;
            }
        }
        return messages;
    }

    takeLabel(messages) {
        if (this.page === 1 && this.header === 0x8f && this.digits === STATUS_DIGITS) {
            this.sample.status = this.bits;
            messages.push(this.endCycle());
            return;
        }
        const key = LABELS[this.page << 4 | this.header & 0xf];
        if (!key || this.digits !== DATA_DIGITS) return;
        if (key in this.sample) messages.push(this.endCycle());

        word[0] = this.bits;
        const value = key === "qnh" ? float[0] / 100 : float[0];
        let flag = this.header >> 4 & 7;
        if (flag < FIRST_INVALID && !Number.isFinite(value)) flag = INVALID;
        this.sample[key] = flag < FIRST_INVALID ? +value.toPrecision(7) : null;
        if (flag) (this.sample.quality ??= {})[key] = QUALITIES[flag];
    }

    endCycle() {
        const payload = this.sample;
        payload.time = new Date().toISOString();
        this.sample = { time: "" };
        return { topic: this.topic, payload };
    }
}

const decoders = new Map(Object.entries(TOPICS).map(([port, topic]) => [port, new Decoder(topic)]));
context.set("decoders", decoders);

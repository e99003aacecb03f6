// A viewer's symbol for a segment: 0 for A, 1 for B.
import cbor from 'cbor.js';

const IV = 5;
// The session secret's layout; tracer_service/delivery/session_secret.py describes it.
const SECRET_VERSION = 1, ROW = 1, SYMBOL_KEY = 9, BIAS_KEY = 41, BIASES = 73, ARCSINE = 0;
const LEVELS = 65536, WORD = 0x100000000;

// Undefined if the token does not cover the segment, or was encrypted under another key.
async function of(token, segment) {
    // Outside its window a token would give another segment's symbol, which is no evidence.
    if (!token.sealedSecret && !(segment >= token.start && segment < token.start + token.count)) return undefined;
    let plain;
    try {
        const sealed = cbor.decode(token.sealedSecret || token.sealedPattern).value;
        const key = await crypto.subtle.importKey('raw', Buffer.from(token.patternKey, 'hex'), 'AES-GCM', false, ['decrypt']);
        const cipher = { name: 'AES-GCM', iv: sealed[1][IV], additionalData: cbor.coseStructure('Encrypt0', sealed[0]) };
        const opened = await crypto.subtle.decrypt(cipher, key, sealed[2]);
        plain = Buffer.from(opened);
    } catch (undecryptable) {
        return undefined;
    }
    if (token.sealedSecret) return plain[0] === SECRET_VERSION ? await derive(plain, segment) : undefined;
    const index = segment % token.count;
    return plain[index >> 3] >> (7 - (index & 7)) & 1;
}

// Version 1 of the derivation in tracer_service/tracing/code/keyed.py.
async function derive(secret, segment) {
    const row = secret.readUIntBE(ROW + 2, 6);
    const draw = await block(secret.slice(BIAS_KEY, BIASES), segment, 0);
    const lanes = await block(secret.slice(SYMBOL_KEY, BIAS_KEY), segment, Math.floor(row / 8));
    const uniform = (draw.readUInt32BE(0) + (draw.readUInt32BE(4) >>> 11) / (1 << 21)) / WORD;
    return lanes.readUInt16LE(2 * (row % 8)) < level(secret, uniform) ? 1 : 0;
}

function level(secret, uniform) {
    if (secret[BIASES] === ARCSINE) {
        const margin = secret.readDoubleBE(BIASES + 1), sine = Math.sin(margin + uniform * (Math.PI / 2 - 2 * margin));
        return Math.min(Math.max(Math.round(sine * sine * LEVELS), 1), LEVELS - 1);
    }
    let at = BIASES + 1;
    while (uniform >= secret.readDoubleBE(at)) at += 10;
    return secret.readUInt16BE(at + 8);
}

// AES of two 64-bit numbers. WebCrypto has no ECB, but CBC from a zero vector begins with the same block.
async function block(rawKey, first, second) {
    const input = Buffer.alloc(16);
    input.writeUIntBE(first, 2, 6);
    input.writeUIntBE(second, 10, 6);
    const key = await crypto.subtle.importKey('raw', rawKey, 'AES-CBC', false, ['encrypt']);
    const output = await crypto.subtle.encrypt({ name: 'AES-CBC', iv: Buffer.alloc(16) }, key, input);
    return Buffer.from(output);
}

export default { of };

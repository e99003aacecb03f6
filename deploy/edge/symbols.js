// A viewer's symbol for a segment: 0 for A, 1 for B.

// What the cipher authenticates: ["Encrypt0", the protected header, no external data].
const CONTEXT = '8368456e63727970743043a1010340';
// The session secret's layout; tracer_service/delivery/session_secret.py describes it.
const SECRET_VERSION = 1, ROW = 1, SYMBOL_KEY = 9, BIAS_KEY = 41, BIASES = 73, ARCSINE = 0;
const LEVELS = 65536, WORD = 0x100000000;

// Undefined if the token does not cover the segment, or was encrypted under another key.
async function of(token, segment) {
    // Outside its window a token would give another segment's symbol, which is no evidence.
    const isSession = token.count === undefined;
    if (!isSession && !(segment >= token.start && segment < token.start + token.count)) return undefined;
    const subtle = crypto.subtle;
    let opened;
    try {
        const key = await subtle.importKey('raw', Buffer.from(token.keys.pattern, 'hex'), 'AES-GCM', false, ['decrypt']);
        const cipher = { name: 'AES-GCM', iv: token.nonce, additionalData: Buffer.from(CONTEXT, 'hex') };
        opened = await subtle.decrypt(cipher, key, token.sealed);
    } catch (undecryptable) {
        return undefined;
    }
    const plain = Buffer.from(opened);
    if (!isSession) return plain[segment % token.count >> 3] >> (7 - (segment & 7)) & 1;
    if (plain[0] !== SECRET_VERSION) return undefined;

    // Version 1 of the derivation in tracer_service/tracing/code/keyed.py.
    // WebCrypto has no ECB, but CBC from a zero vector begins with the same block.
    const row = plain.readUIntBE(ROW + 2, 6), input = Buffer.alloc(16), cipher = { name: 'AES-CBC', iv: Buffer.alloc(16) };
    input.writeUIntBE(segment, 2, 6);
    const biasKey = await subtle.importKey('raw', plain.slice(BIAS_KEY, BIASES), 'AES-CBC', false, ['encrypt']);
    const drawn = await subtle.encrypt(cipher, biasKey, input);
    input.writeUIntBE(Math.floor(row / 8), 10, 6);
    const symbolKey = await subtle.importKey('raw', plain.slice(SYMBOL_KEY, BIAS_KEY), 'AES-CBC', false, ['encrypt']);
    const lanes = await subtle.encrypt(cipher, symbolKey, input);
    const draw = Buffer.from(drawn), uniform = (draw.readUInt32BE(0) + (draw.readUInt32BE(4) >>> 11) / (1 << 21)) / WORD;
    return Buffer.from(lanes).readUInt16LE(2 * (row % 8)) < level(plain, uniform) ? 1 : 0;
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

export default { of };

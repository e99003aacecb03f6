// A viewer's symbol for a segment: 0 for A, 1 for B.

// Calls `use` with it, or with undefined if the token does not cover the segment or was encrypted under another key.
// A callback spares the caller an `await`, which is dear in njs.
async function withSymbol(token, segment, use) {
    // What the cipher authenticates: ["Encrypt0", the protected header, no external data].
    const CONTEXT = '8368456e63727970743043a1010340';
    // The session secret's layout; tracer_service/delivery/session_secret.py describes it.
    const SECRET_VERSION = 1, ROW = 1, SYMBOL_KEY = 9, BIAS_KEY = 41, BIASES = 73;
    // Outside its window a token would give another segment's symbol, which is no evidence.
    const count = token.count, isSession = count === undefined;
    if (!isSession && !(segment >= token.start && segment < token.start + count)) return use(undefined);
    const subtle = crypto.subtle;
    let opened;
    try {
        const key = await subtle.importKey('raw', Buffer.from(token.keys.pattern, 'hex'), 'AES-GCM', false, ['decrypt']);
        const cipher = { name: 'AES-GCM', iv: token.nonce, additionalData: Buffer.from(CONTEXT, 'hex') };
        opened = await subtle.decrypt(cipher, key, token.sealed);
    } catch (undecryptable) {
        return use(undefined);
    }
    const plain = Buffer.from(opened);
    if (!isSession) return use(plain[segment % count >> 3] >> (7 - (segment & 7)) & 1);
    if (plain[0] !== SECRET_VERSION) return use(undefined);

    // Version 1 of the derivation in tracer_service/tracing/code/keyed.py.
    // WebCrypto has no ECB, but CBC from a zero vector begins with the same block.
    const cipher = { name: 'AES-CBC', iv: '\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0' }, uses = ['encrypt'];
    const row = plain.readUIntBE(ROW + 2, 6), lane = row % 8, input = Buffer.alloc(16);
    input.writeUIntBE(segment, 2, 6);
    const biasKey = await subtle.importKey('raw', plain.slice(BIAS_KEY, BIASES), 'AES-CBC', false, uses);
    const biasBlock = await subtle.encrypt(cipher, biasKey, input);
    input.writeUIntBE((row - lane) / 8, 10, 6);
    const symbolKey = await subtle.importKey('raw', plain.slice(SYMBOL_KEY, BIAS_KEY), 'AES-CBC', false, uses);
    const symbolBlock = await subtle.encrypt(cipher, symbolKey, input);
    const draw = Buffer.from(biasBlock), lanes = Buffer.from(symbolBlock);
    const uniform = (draw.readUIntBE(0, 6) * 32 + (draw[6] >> 3)) / 2 ** 53;
    use(lanes[2 * lane] + 256 * lanes[2 * lane + 1] < level(plain, BIASES, uniform) ? 1 : 0);
}

// The bias for a draw, in 65,536ths, from the distribution described at `at`.
function level(secret, at, uniform) {
    const ARCSINE = 0, LEVELS = 65536;
    if (secret[at++] === ARCSINE) {
        const margin = secret.readDoubleBE(at), sine = Math.sin(margin + uniform * (Math.PI / 2 - 2 * margin));
        return Math.min(Math.max(Math.round(sine * sine * LEVELS), 1), LEVELS - 1);
    }
    while (uniform >= secret.readDoubleBE(at)) at += 10;
    return secret.readUIntBE(at + 8, 2);
}

export default withSymbol;

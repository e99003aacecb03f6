// Deriving a viewer's symbols from their token: 0 for A, 1 for B, and so on.

// The session secret's layout; tracer_service/protocol/session_secret.py describes it.
const NEWEST_SECRET = 2, ROW = 1, SYMBOL_KEY = 9, BIAS_KEY = 41, BIASES = 73;
const ARCSINE = 0, DIRICHLET = 2, LEVELS = 65536;
// In a long playlist, yield to other requests after this many segments.
const SEGMENTS_A_TURN = 128;

// Whether the token has a symbol for the segment. Outside its window, the pattern would wrap to another segment's
// symbol.
function covers(token, segment) {
    return token.count === undefined || segment >= token.start && segment < token.start + token.count;
}

// Calls `use(symbols, levels)` for the segments, which the token must cover, or calls `fail` with a refusal. `levels` are
// as `levelsOf` gives them, and only a session token has any. The caller may pass them in if it already knows them.
// Callbacks save the caller an `await`, which is slow in njs.
async function withSymbols(token, segments, levels, fail, use) {
    const count = token.count, length = segments.length, chosen = [];
    try {
        const patternKey = await patternKeyOf(token);
        const decrypted = await decrypt(patternKey, token);
        const plain = Buffer.from(decrypted);
        if (count !== undefined) {
            for (let at = 0; at < length; at++) chosen[at] = plain[segments[at] % count >> 3] >> (7 - (segments[at] & 7)) & 1;
        } else {
            // Version 1 of the derivation in tracer_service/tracing/code/keyed.py.
            const row = rowIn(plain), lane = row % 8, key = await keyIn(plain, SYMBOL_KEY);
            if (!levels) levels = await levelsIn(plain, segments);
            const each = levels.length / length;
            for (let first = 0; first < length; first += SEGMENTS_A_TURN) {
                if (first) await new Promise(afterOtherRequests);
                const blocks = await encryptEach(key, segments, first, Math.min(first + SEGMENTS_A_TURN, length), (row - lane) / 8);
                for (let at = 0; at < blocks.length; at++) {
                    const draw = new DataView(blocks[at]).getUint16(2 * lane, true);
                    let symbol = 0;
                    for (let level = (first + at) * each, end = level + each; level < end; level++) symbol += draw < levels[level];
                    chosen[first + at] = symbol;
                }
            }
        }
    } catch (error) {
        return fail({ status: 401, problem: `a token's pattern cannot be read, as when its pattern key differs: ${error}` });
    }
    use(chosen, levels);
}

function afterOtherRequests(resume) {
    setTimeout(resume, 1);
}

// Returns the segments' levels in one list, from a session token. They are the same for every viewer of the event. Each
// segment has one level fewer than there are variants: the chances of a symbol of at least 1, 2 and so on, in 65,536ths.
function levelsOf(token, segments) {
    return opened(token).then((plain) => levelsIn(plain, segments));
}

function variantsOf(token) {
    return token.count === undefined ? opened(token).then((plain) => plain[BIASES] === DIRICHLET ? plain[BIASES + 1] : 2) : 2;
}

// Returns what symbols.lua needs: a window token's pattern, or a session token's symbol key and row.
function secretOf(token) {
    return opened(token).then((plain) => token.count === undefined ? { bytes: keyBytes(plain, SYMBOL_KEY), row: rowIn(plain) } : { bytes: plain });
}

function opened(token) {
    return patternKeyOf(token).then((key) => decrypt(key, token)).then((plain) => Buffer.from(plain));
}

function patternKeyOf(token) {
    return crypto.subtle.importKey('raw', Buffer.from(token.keys.pattern, 'hex'), 'AES-GCM', false, ['decrypt']);
}

function decrypt(key, token) {
    // What the cipher authenticates: ["Encrypt0", the protected header, no external data].
    const cipher = { name: 'AES-GCM', iv: token.nonce, additionalData: Buffer.from('8368456e63727970743043a1010340', 'hex') };
    return crypto.subtle.decrypt(cipher, key, token.sealed);
}

function rowIn(secret) {
    return secret.readUIntBE(ROW + 2, 6);
}

function keyBytes(secret, at) {
    if (secret[0] > NEWEST_SECRET) throw Error('its session secret is of a later version');
    return secret.slice(at, at + 32);
}

function keyIn(secret, at) {
    return crypto.subtle.importKey('raw', keyBytes(secret, at), 'AES-CBC', false, ['encrypt']);
}

// Encrypts one AES block for each segment. WebCrypto has no ECB, but the first block of CBC with a zero IV is the same.
// The input buffer can be reused, because njs reads it before `encrypt` returns.
function encryptEach(key, segments, first, end, group) {
    const cipher = { name: 'AES-CBC', iv: Buffer.alloc(16) }, input = Buffer.alloc(16), subtle = crypto.subtle;
    input.writeUIntBE(group, 10, 6);
    const blocks = [];
    for (let at = first; at < end; at++) {
        input.writeUIntBE(segments[at], 2, 6);
        blocks.push(subtle.encrypt(cipher, key, input));
    }
    return Promise.all(blocks);
}

async function levelsIn(secret, segments) {
    const key = await keyIn(secret, BIAS_KEY);
    const blocks = await encryptEach(key, segments, 0, segments.length, 0);
    const levels = [];
    blocks.forEach((block) => {
        const draw = Buffer.from(block);
        if (secret[BIASES] === DIRICHLET) addBounds(levels, draw, secret[BIASES + 1]);
        else levels.push(level(secret, BIASES, (draw.readUIntBE(0, 6) * 32 + (draw[6] >> 3)) / 2 ** 53));
    });
    return levels;
}

// Dirichlet.bounds in tracer_service/tracing/theory/biases.py. Every number here is small enough to be exact.
function addBounds(levels, draw, variants) {
    const later = [], least = LEVELS / 256;
    let sum = 0;
    for (let at = variants - 1; at >= 0; at--) {
        const square = (draw[2 * at] + 256 * draw[2 * at + 1] + 1) ** 2;
        later[at] = sum += 1 + Math.floor(LEVELS * square / (5 * LEVELS * LEVELS - 4 * square));
    }
    for (let at = 1; at < variants; at++) levels.push(Math.floor((LEVELS - variants * least) * later[at] / sum) + least * (variants - at));
}

// Returns the bias, in 65,536ths, for a uniform random number. The secret describes the distribution at offset `at`.
function level(secret, at, uniform) {
    if (secret[at++] === ARCSINE) {
        const margin = secret.readDoubleBE(at), sine = Math.sin(margin + uniform * (Math.PI / 2 - 2 * margin));
        return Math.min(Math.max(Math.round(sine * sine * LEVELS), 1), LEVELS - 1);
    }
    while (uniform >= secret.readDoubleBE(at)) at += 10;
    return secret.readUIntBE(at + 8, 2);
}

export default { covers, withSymbols, levelsOf, variantsOf, secretOf };

// ETSI TS 104 002 tokens: finding one in a request, and checking it.
import hashes from 'crypto';
import cursor from 'cbor.js';
import secrets from 'edge_secrets.js';

// An event's name has at most 64 characters, and every token has more.
const SHORTEST_TOKEN = 65;
// A COSE_Encrypt0 as the tracer writes it: where the nonce is. The ciphertext's length follows.
const NONCE = 9, NONCE_END = 21;

// The token's bytes, and the path without it.
function find(r) {
    const uri = r.uri, start = uri[4] === ':' && uri.startsWith('/wmt') ? 5 : 1;
    // Decoding stops at the first slash, which spares a search through a thousand characters.
    const bytes = Buffer.from(uri.slice(start), 'base64url'), length = (bytes.length * 4 + 2) / 3 | 0;
    if (length >= SHORTEST_TOKEN) return { bytes, path: uri.slice(start + length) };
    const bearer = /^Bearer (.+)/i.exec(r.headersIn['Authorization'] || '');
    const text = r.variables.arg_wmt || r.variables.arg_token || r.headersIn['WM-Token'] || (bearer && bearer[1]);
    return { bytes: Buffer.from(text || '', 'base64url'), path: uri };
}

// The token's claims if it is authentic, or else undefined. For a signed token, a promise of that.
function verify(bytes) {
    try {
        // The COSE tag, the protected header with the algorithm, and the label of the key's id.
        const opening = bytes.toString('hex', 0, 8), isSigned = opening === 'd28443a10126a104';
        const idAt = bytes[8] === 0x58 ? 10 : 9, payloadAt = idAt + (idAt === 10 ? bytes[9] : bytes[8] - 0x40);
        const keys = secrets.keys[bytes.toString('utf8', idAt, payloadAt)];
        const proofSize = isSigned ? 64 : 32, proofAt = bytes.length - proofSize;
        if (bytes[proofAt - 2] !== 0x58 || bytes[proofAt - 1] !== proofSize) return undefined;
        const payload = bytes.slice(payloadAt, proofAt - 2);
        if (isSigned) return verifySigned(keys, payload, bytes.slice(proofAt));
        if (opening !== 'd18443a10105a104' || keys.mac.length !== 64) return undefined;
        // What COSE authenticates: ["MAC0", that header, no external data, the payload].
        const mac = hashes.createHmac('sha256', Buffer.from(keys.mac, 'hex'));
        const expected = mac.update(Buffer.from('84644d41433043a1010540', 'hex')).update(payload).digest();
        // No early exit, so the time taken says nothing about where they differ.
        let differences = expected.readUInt16LE(30) !== bytes.readUInt16LE(proofAt + 30);
        for (let at = 0; at < 30; at += 6) differences += expected.readUIntLE(at, 6) !== bytes.readUIntLE(proofAt + at, 6);
        return differences ? undefined : usualClaims(payload, keys) || anyClaims(payload, keys);
    } catch (malformed) {
        return undefined;
    }
}

async function verifySigned(keys, payload, signature) {
    try {
        const curve = { name: 'ECDSA', namedCurve: 'P-256' };
        const key = await crypto.subtle.importKey('spki', Buffer.from(keys.publicKey, 'base64'), curve, false, ['verify']);
        // ["Signature1", the header, no external data, the payload].
        const signed = Buffer.concat([Buffer.from('846a5369676e61747572653143a1012640', 'hex'), payload]);
        const authentic = await crypto.subtle.verify({ name: 'ECDSA', hash: 'SHA-256' }, key, signature, signed);
        return authentic ? usualClaims(payload, keys) || anyClaims(payload, keys) : undefined;
    } catch (malformed) {
        return undefined;
    }
}

// The claims of docs/edge.md, as the tracer writes them today. One match costs half of what the cursor does.
const USUAL = /^(?:58..|59....)a.027820.{64}03(?:78..|[67].)((?:[2-7].)+)041a.{8}061a.{8}19012c0119012d(?:18)?..(?:19012e19(....)190130|3a000111701b.{16}3a00011171)(?:58..|59....)/;
// What follows a window's pattern: its start, and when the event was created.
const USUAL_ENDING = /3a0001116f(?:1a(.{8})|19(....)|18(..)|(0.|1[0-7]))3a000111701b(.{16})$/;

function usualClaims(payload, keys) {
    const found = USUAL.exec(payload.toString('hex', 0, 160));
    if (!found) return undefined;
    const accountAt = payload[0] - 0x52, eventAt = accountAt + (payload[accountAt + 33] === 0x78 ? 35 : 34);
    const timesAt = eventAt + found[1].length / 2, sealedAt = found[0].length / 2, isSession = !found[2];
    let eventCreated, start, sealedEnd = payload.length;
    if (isSession) {
        eventCreated = payload.readUIntBE(sealedAt - (payload[sealedAt - 3] === 0x59 ? 14 : 13), 6);
    } else {
        const ending = USUAL_ENDING.exec(payload.toString('hex', sealedEnd - 24));
        if (!ending) return undefined;
        start = parseInt(ending[1] || ending[2] || ending[3] || ending[4], 16);
        eventCreated = parseInt(ending[5], 16);
        sealedEnd -= ending[0].length / 2;
    }
    return {
        account: payload.toString('utf8', accountAt, accountAt + 32),
        event: payload.toString('utf8', eventAt, timesAt),
        expires: payload.readUInt32BE(timesAt + 2),
        eventCreated,
        start,
        count: isSession ? undefined : parseInt(found[2], 16),
        nonce: payload.slice(sealedAt + NONCE, sealedAt + NONCE_END),
        sealed: payload.slice(sealedAt + NONCE_END + payload[sealedAt + NONCE_END] - 0x56, sealedEnd),
        keys,
    };
}

function anyClaims(payload, keys) {
    const cbor = cursor(payload, 0), claims = { keys };
    const integers = { 4: 'expires', 5: 'notBefore', 6: 'issued', 300: 'version', 302: 'count', '-70000': 'start', '-70001': 'eventCreated' };
    cbor.next();
    for (let left = cbor.next(); left; left--) {
        const key = cbor.next();
        if (integers[key]) {
            claims[integers[key]] = cbor.integer();
        } else if (key === 2 || key === 3) {
            claims[key === 2 ? 'account' : 'event'] = cbor.string().toString();
        } else if (key === 304 || key === -70002) {
            const encrypted = cbor.string();
            claims.nonce = encrypted.slice(NONCE, NONCE_END);
            claims.sealed = cursor(encrypted, NONCE_END).string();
        } else {
            cbor.skip();
        }
    }
    return claims.version === 1 && claims.expires > 0 && claims.sealed ? claims : undefined;
}

export default { find, verify };

// ETSI TS 104 002 tokens: finding one in a request, and checking it.
import hashes from 'crypto';
import claimsIn from 'claims.js';
import secrets from 'edge_secrets.js';

// Returns the token's bytes, where in the request it was, and the path without it.
function find(r) {
    // An event's name has at most 64 characters, and every token has more.
    const SHORTEST_TOKEN = 65;
    const uri = r.uri, start = uri[4] === ':' && uri.startsWith('/wmt') ? 5 : 1;
    // Decoding stops at the first slash, so the token's length follows without searching a thousand characters.
    const bytes = Buffer.from(uri.slice(start), 'base64url'), length = (bytes.length * 4 + 2) / 3 | 0;
    // Check the upper bound too: if the first folder is too short to decode, njs returns the whole text instead.
    if (length >= SHORTEST_TOKEN && start + length <= uri.length) return { bytes, path: uri.slice(start + length), isInPath: true };
    const bearer = /^Bearer (.+)/i.exec(r.headersIn['Authorization'] || '');
    const inQuery = r.variables.arg_wmt || r.variables.arg_token, text = inQuery || r.headersIn['WM-Token'] || (bearer && bearer[1]);
    return { bytes: Buffer.from(text || '', 'base64url'), path: uri, isInQuery: Boolean(inQuery) };
}

// Returns the token's claims if it is authentic, and otherwise undefined. For an ES256 token, returns a promise of
// that.
function verify(bytes) {
    // The COSE tag and the protected header with the algorithm, and then the label of the key's id.
    const HS256 = 0xd18443a10105, ES256 = 0xd28443a10126, KEY_ID = 0xa104;
    try {
        const opening = bytes.readUIntBE(0, 6), proofSize = opening === ES256 ? 64 : 32, proofAt = bytes.length - proofSize;
        if (bytes.readUIntBE(6, 2) !== KEY_ID || bytes.readUIntBE(proofAt - 2, 2) !== 0x5800 + proofSize) return undefined;
        const idAt = bytes[8] === 0x58 ? 10 : 9, payloadAt = idAt + (idAt === 10 ? bytes[9] : bytes[8] - 0x40);
        const keyId = bytes.toString('utf8', idAt, payloadAt), keys = secrets.keys[keyId], payload = bytes.slice(payloadAt, proofAt - 2);
        if (opening === ES256) return verifySigned(keyId, keys, payload, bytes.slice(proofAt));
        if (opening !== HS256 || keys.mac.length !== 64) return undefined;
        // What COSE authenticates: ["MAC0", that header, no external data, the payload].
        const mac = hashes.createHmac('sha256', Buffer.from(keys.mac, 'hex'));
        const expected = mac.update(Buffer.from('84644d41433043a1010540', 'hex')).update(payload).digest();
        // Compare in constant time, so that timing does not reveal where the MACs differ.
        let differences = expected.readUIntBE(30, 2) !== bytes.readUIntBE(proofAt + 30, 2);
        for (let at = 0; at < 30; at += 6) differences += expected.readUIntBE(at, 6) !== bytes.readUIntBE(proofAt + at, 6);
        return differences ? undefined : claimsIn(payload, keyId, keys);
    } catch (malformed) {
        return undefined;
    }
}

async function verifySigned(keyId, keys, payload, signature) {
    try {
        const curve = { name: 'ECDSA', namedCurve: 'P-256' };
        const key = await crypto.subtle.importKey('spki', Buffer.from(keys.publicKey, 'base64'), curve, false, ['verify']);
        // ["Signature1", the header, no external data, the payload].
        const signed = Buffer.concat([Buffer.from('846a5369676e61747572653143a1012640', 'hex'), payload]);
        const authentic = await crypto.subtle.verify({ name: 'ECDSA', hash: 'SHA-256' }, key, signature, signed);
        return authentic ? claimsIn(payload, keyId, keys) : undefined;
    } catch (malformed) {
        return undefined;
    }
}

export default { find, verify };

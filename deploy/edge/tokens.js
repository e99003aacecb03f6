// ETSI TS 104 002 tokens: finding one in a request, and checking it.
import hashes from 'crypto';
import cbor from 'cbor.js';
import secrets from 'edge_secrets.js';

const MAC0 = 17, SIGN1 = 18, KEY_ID = 4;

function outsideThePath(r) {
    const bearer = /^Bearer (.+)/i.exec(r.headersIn['Authorization'] || '');
    return r.variables.arg_wmt || r.variables.arg_token || r.headersIn['WM-Token'] || (bearer && bearer[1]);
}

// The token's claims, or undefined unless it is authentic and has come into force. Expiry is the caller's to check.
async function verify(text) {
    try {
        const message = cbor.decode(Buffer.from(text, 'base64url'));
        const header = message.value[0], payload = message.value[2], proof = message.value[3];
        const keys = secrets.keys[message.value[1][KEY_ID].toString()];
        let authentic = false;
        if (message.tag === MAC0) authentic = macMatches(keys.mac, header, payload, proof);
        if (message.tag === SIGN1) authentic = await signatureMatches(keys.publicKey, header, payload, proof);
        if (!authentic) return undefined;
        const claims = cbor.decode(payload);
        if (claims[300] !== 1 || !(claims[4] > 0) || claims[5] * 1000 > Date.now()) return undefined;
        return {
            account: claims[2],
            event: claims[3],
            eventCreated: claims[-70001],
            issued: claims[6],
            expires: claims[4],
            count: claims[302],
            sealedPattern: claims[304],
            sealedSecret: claims[-70002],
            start: claims[-70000],
            patternKey: keys.pattern,
        };
    } catch (malformed) {
        return undefined;
    }
}

function macMatches(key, header, payload, proof) {
    if (key.length !== 64 || proof.length !== 32) return false;
    const mac = hashes.createHmac('sha256', Buffer.from(key, 'hex'));
    const expected = mac.update(cbor.coseStructure('MAC0', header, payload)).digest();
    // No early exit, so the time taken says nothing about where they differ.
    let difference = 0;
    for (let at = 0; at < 32; at += 4) difference |= expected.readInt32LE(at) ^ proof.readInt32LE(at);
    return difference === 0;
}

async function signatureMatches(publicKey, header, payload, proof) {
    const curve = { name: 'ECDSA', namedCurve: 'P-256' };
    const key = await crypto.subtle.importKey('spki', Buffer.from(publicKey, 'base64'), curve, false, ['verify']);
    const signed = cbor.coseStructure('Signature1', header, payload);
    return crypto.subtle.verify({ name: 'ECDSA', hash: 'SHA-256' }, key, proof, signed);
}

export default { outsideThePath, verify };

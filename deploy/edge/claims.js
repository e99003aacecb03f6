// Parsing the claims of a token that has been authenticated. docs/setup/integration.md lists them.
import cursor from 'cbor.js';

// Returns the claims, or undefined if a required one is missing. Tokens in the service's usual layout are read at fixed
// offsets, which is faster than parsing the CBOR.
function claimsIn(payload, keyId, keys) {
    const accountAt = payload[0] - 0x52, isLong = payload[accountAt + 33] === 0x78, eventAt = accountAt + 34 + isLong;
    const timesAt = eventAt + payload[eventAt - 1] - (isLong ? 0 : 0x60), opening = payload.readUIntBE(accountAt - 4, 4);
    // Check the number of claims, and the labels and types of sub, aud, exp, iat, wmver and wmvnd.
    const isWindow = opening === 0xab027820;
    if (!(isWindow || opening === 0xa9027820) || payload[accountAt + 32] !== 3 || payload.readUIntBE(timesAt, 2) !== 0x041a
        || payload.readUIntBE(timesAt + 6, 2) !== 0x061a || payload.readUIntBE(timesAt + 12, 6) !== 0x19012c011901) {
        return inAnyLayout(payload, keyId, keys);
    }
    // Next come a window's length, pattern and start, or a session's secret. The row and the event's creation time are
    // last.
    const grantAt = timesAt + (payload[timesAt + 19] === 0x18 ? 21 : 20), createdAt = payload.length - 14, rowAt = createdAt - 14;
    const isGranted = isWindow ? payload.readUIntBE(grantAt, 4) === 0x19012e19 && payload.readUIntBE(grantAt + 6, 3) === 0x190130
        : payload.readUIntBE(grantAt, 5) === 0x3a00011171;
    if (!isGranted || payload.readUIntBE(createdAt, 6) !== 0x3a0001117348 || payload.readUIntBE(rowAt, 6) !== 0x3a0001117248) {
        return inAnyLayout(payload, keyId, keys);
    }
    const lengthAt = grantAt + (isWindow ? 10 : 6), encryptedAt = lengthAt + payload[lengthAt - 1] - 0x57;
    const end = encryptedAt + payload.readUIntBE(lengthAt, encryptedAt - lengthAt), nonceEnd = encryptedAt + 21;
    if (isWindow && payload.readUIntBE(end, 5) !== 0x3a0001116f) return inAnyLayout(payload, keyId, keys);
    return {
        account: payload.toString('utf8', accountAt, accountAt + 32),
        event: payload.toString('utf8', eventAt, timesAt),
        expires: payload.readUIntBE(timesAt + 2, 4),
        eventCreated: payload.readUIntBE(createdAt + 8, 6),
        row: payload.readUIntBE(rowAt + 6, 4),
        rolledBack: payload.readUIntBE(rowAt + 10, 4),
        count: isWindow ? payload.readUIntBE(grantAt + 4, 2) : undefined,
        start: !isWindow ? undefined : payload[end + 5] < 24 ? payload[end + 5] : payload.readUIntBE(end + 6, rowAt - end - 6),
        nonce: payload.slice(nonceEnd - 12, nonceEnd),
        sealed: payload.slice(nonceEnd + payload[nonceEnd] - 0x56, end),
        keyId,
        keys,
    };
}

function inAnyLayout(payload, keyId, keys) {
    const cbor = cursor(payload, 0), claims = { keyId, keys };
    const integers = { 4: 'expires', 5: 'notBefore', 6: 'issued', 300: 'version', 302: 'count', '-70000': 'start', '-70001': 'eventCreated' };
    cbor.next();
    for (let left = cbor.next(); left; left--) {
        const key = cbor.next();
        if (integers[key]) {
            claims[integers[key]] = cbor.integer();
        } else if (key === 2 || key === 3) {
            claims[key === 2 ? 'account' : 'event'] = cbor.string().toString();
        } else if (key === 304 || key === -70002) {
            // A COSE_Encrypt0 as the service writes it. Skip the 8 bytes before the nonce.
            const encrypted = cursor(cbor.string(), 8);
            claims.nonce = encrypted.string();
            claims.sealed = encrypted.string();
        } else if (key === -70003) {
            const pair = cbor.string();
            claims.row = pair.readUIntBE(0, 4);
            claims.rolledBack = pair.readUIntBE(4, 4);
        } else if (key === -70004) {
            claims.eventCreated = cbor.string().readUIntBE(2, 6);
        } else {
            cbor.skip();
        }
    }
    return claims.version === 1 && claims.expires > 0 && claims.sealed ? claims : undefined;
}

export default claimsIn;

// As much of CBOR as tokens and WMPaceInfo use. njs cannot load the npm libraries.
const MAX_DEPTH = 8;

function decode(bytes) {
    let at = 0;

    function item(depth) {
        const initial = bytes[at++], major = initial >> 5;
        let value = initial & 31;
        if (initial === undefined || value > 27 || depth > MAX_DEPTH) throw Error('malformed CBOR');
        if (value > 23) {
            let size = 1 << (value - 24);
            for (value = 0; size--;) value = value * 256 + bytes[at++];
        }
        if (major === 0) return value;
        if (major === 1) return -1 - value;
        if (major === 6) return { tag: value, value: item(depth + 1) };
        if (major === 7) return undefined;
        if (!(value <= bytes.length - at)) throw Error('truncated CBOR');
        if (major === 2) return bytes.slice(at, at += value);
        if (major === 3) return bytes.toString('utf8', at, at += value);
        const items = major === 4 ? [] : {};
        for (let index = 0; index < value; index++) {
            const key = major === 4 ? index : item(depth + 1);
            items[key] = item(depth + 1);
        }
        return items;
    }

    const decoded = item(0);
    if (at !== bytes.length) throw Error('trailing bytes after CBOR');
    return decoded;
}

// What COSE authenticates: [context, protected header, no external data], and a payload if there is one.
function coseStructure(context, header, payload) {
    const parts = [Buffer.from([payload ? 0x84 : 0x83, 0x60 + context.length]), Buffer.from(context)];
    parts.push(byteStringHead(header.length), header, byteStringHead(0));
    if (payload) parts.push(byteStringHead(payload.length), payload);
    return Buffer.concat(parts);
}

function byteStringHead(size) {
    return Buffer.from(size < 24 ? [0x40 + size] : size < 256 ? [0x58, size] : [0x59, size >> 8, size & 255]);
}

export default { decode, coseStructure };

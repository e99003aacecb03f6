// A minimal CBOR reader, which covers what tokens and WMPaceInfo use. njs cannot load the npm libraries.
function cursor(bytes, at) {
    const NEGATIVE = 1, BYTES = 2, TEXT = 3, ARRAY = 4, MAP = 5, TAG = 6;
    let major;

    // Reads an item's header. Returns an integer's value, a tag's number, or the length of a string, array or map.
    function next() {
        const initial = bytes[at++];
        let value = initial & 31;
        if (initial === undefined || value > 27) throw Error('malformed CBOR');
        major = initial >> 5;
        if (value > 23) {
            let size = 1 << (value - 24);
            for (value = 0; size--;) value = value * 256 + bytes[at++];
            if (at > bytes.length) throw Error('truncated CBOR');
        }
        return major === NEGATIVE ? -1 - value : value;
    }

    function integer() {
        const value = next();
        if (major > NEGATIVE) throw Error('not an integer');
        return value;
    }

    function string() {
        const size = next();
        return bytes.slice(at, at += size);
    }

    function skip() {
        const value = next();
        if (major === BYTES || major === TEXT) at += value;
        else for (let left = major === ARRAY ? value : major === MAP ? 2 * value : Number(major === TAG); left; left--) skip();
    }

    return { next, integer, string, skip };
}

export default cursor;

// Parsing WMPaceInfo (ETSI TS 104 002, 5.5.3) into a *mark*: {position, anchor, range}. If it gives no position for the
// request, a *refusal* is thrown: {status, problem}, an HTTP status and a message for the log.
import cursor from 'cbor.js';

const SEGMENTS = 2, FILE_SIZE = 3, START = 4, REGEX = 5, POSITION = 6;
// Our own key: the full number of the sidecar's first marked segment.
const ANCHOR = -70000;
const UNMARKED = -1;

// A cache, because a playlist of byte ranges looks up one long sidecar many times. Like all state in njs, it lasts for
// one request.
let lastParsed;

function markIn(headers, bytes, file) {
    try {
        if (!lastParsed || !lastParsed.bytes.equals(bytes)) lastParsed = parse(bytes);
        const entries = lastParsed.entries, anchor = lastParsed.anchor;
        const only = entries[0], plain = entries.length === 1 && only.regex === undefined;
        if (only.start !== undefined) return { position: byRange(headers, entries, lastParsed.fileSize), anchor, range: headers['Range'] };
        return { position: plain ? only.position : byName(entries, file), anchor };
    } catch (error) {
        throw error.status ? error : { status: 400, problem: `unreadable WMPaceInfo: ${error}` };
    }
}

function parse(bytes) {
    const cbor = cursor(bytes, 0), sidecar = { bytes, entries: [] };
    for (let left = cbor.next(); left; left--) {
        const key = cbor.next();
        if (key === SEGMENTS) for (let count = cbor.next(); count; count--) sidecar.entries.push(entry(cbor));
        else if (key === ANCHOR) sidecar.anchor = cbor.integer();
        else if (key === FILE_SIZE) sidecar.fileSize = cbor.integer();
        else cbor.skip();
    }
    return sidecar;
}

function entry(cbor) {
    let position, start, regex;
    for (let left = cbor.next(); left; left--) {
        const key = cbor.next();
        if (key === POSITION) position = cbor.integer();
        else if (key === START) start = cbor.integer();
        else if (key === REGEX) regex = cbor.string().toString();
        else cbor.skip();
    }
    if (!(position >= UNMARKED)) throw Error('an entry has no valid position');
    return { position, start, regex };
}

function byName(entries, file) {
    // Prefer a match of the whole name, because "segment_1" also matches part of "segment_10".
    const matching = (before, after) => entries.filter((each) => RegExp(before + (each.regex || '.*') + after).test(file));
    const whole = matching('^(?:', ')$');
    return sole(whole.length ? whole : matching('(?:', ')'), 'the name');
}

function byRange(headers, entries, fileSize) {
    // Require a closed range. An open one may extend past what the sidecar describes, and a failed If-Range gets the
    // whole file.
    const asked = /^bytes=(\d{1,15})-(\d{1,15})$/.exec(headers['Range'] || '');
    const first = asked && Number(asked[1]), last = asked && Number(asked[2]);
    if (!asked || first > last || headers['If-Range']) throw { status: 400, problem: 'ask for one closed byte range' };
    if (last >= fileSize) throw { status: 400, problem: 'the range passes the end of the file', mayGrow: `to=${last}` };
    const touched = entries.filter((each, at) => each.start <= last && !(entries[at + 1] && entries[at + 1].start <= first));
    return sole(first < entries[0].start ? [] : touched, 'the range');
}

function sole(entries, what) {
    if (entries.length && entries.every((each) => each.position === entries[0].position)) return entries[0].position;
    throw { status: 400, problem: `${what} fits ${entries.length ? 'several positions' : 'no position'} in WMPaceInfo` };
}

export default markIn;

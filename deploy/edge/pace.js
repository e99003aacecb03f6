// Which segment a request is for, from the origin's WMPaceInfo (ETSI TS 104 002, 5.5.3).
// A mark is {position, anchor, range}. A request that has none is refused by throwing {status, problem}.
import fs from 'fs';
import cbor from 'cbor.js';
import origin from 'origin.js';
import revocations from 'revocations.js';

const SEGMENTS = 2, FILE_SIZE = 3, START = 4, REGEX = 5, POSITION = 6;
// Ours: the whole number of the sidecar's first marked segment.
const ANCHOR = -70000;
const UNMARKED = -1;
// In-band positions have 15 bits.
const POSITIONS = 32768, BEHIND_THE_HEAD = 24576, MAX_SEGMENT = 0x7fffffff;

// Straight from the disk, which is much cheaper than a subrequest. Undefined if the sidecar is not there.
function nearby(r, folder, file) {
    const directory = r.variables.origin_directory;
    if (!directory) return undefined;
    let sidecar;
    try {
        sidecar = fs.readFileSync(`${directory}${folder}WMPaceInfo/${file}`);
    } catch (missing) {
        return undefined;
    }
    return markIn(r, sidecar, file);
}

async function fromOrigin(r, folder, file) {
    // One variant asked for by its own name would be served to everybody, as an A or an unmarked file.
    const disguised = origin.variantOf(folder, file);
    const own = await origin.ask(r, `${folder}WMPaceInfo/${file}`, {});
    if (own) return await markInReply(r, own, folder, file);
    if (disguised && await isMarked(r, disguised[0], disguised[1])) throw { status: 403 };

    const headers = await origin.find(r, folder, file, 0);
    if (!headers) throw { status: 404 };
    if (headers['WMPaceInfoEgress']) return markIn(r, Buffer.from(headers['WMPaceInfoEgress'], 'base64url'), file);
    if (hasUnmarkedName(r, folder, file)) return { position: UNMARKED };
    throw { status: 400, problem: 'no WMPaceInfo, and not the name of an unmarked file' };
}

async function markInReply(r, reply, folder, file) {
    try {
        return markIn(r, sidecarIn(reply), file);
    } catch (refusal) {
        if (!refusal.mayGrow) throw refusal;
        // The argument is only part of the cache's key, so this gets past a copy from when the file was shorter.
        const fresh = await origin.ask(r, `${folder}WMPaceInfo/${file}`, { args: refusal.mayGrow });
        return markIn(r, sidecarIn(fresh || reply), file);
    }
}

function sidecarIn(reply) {
    const header = reply.headersOut['WMPaceInfoEgress'];
    return header ? Buffer.from(header, 'base64url') : reply.responseBuffer;
}

async function isMarked(r, folder, file) {
    if (await origin.ask(r, `${folder}WMPaceInfo/${file}`, {})) return true;
    const headers = await origin.find(r, folder, file, 1);
    return Boolean(headers && headers['WMPaceInfoEgress']);
}

function hasUnmarkedName(r, folder, file) {
    if (r.variables.path_in_event === undefined) return false;
    r.variables.path_in_event = folder.slice(folder.indexOf('/', 1)) + file;
    return r.variables.unmarked_name === '1';
}

function markIn(r, bytes, file) {
    let sidecar, mark;
    try {
        sidecar = cbor.decode(bytes);
        const entries = sidecar[SEGMENTS];
        mark = entries[0][START] === undefined ? byName(entries, file) : byRange(r, entries, sidecar[FILE_SIZE]);
    } catch (error) {
        throw error.status ? error : { status: 400, problem: `unreadable WMPaceInfo: ${error}` };
    }
    if (!Number.isInteger(mark.position) || mark.position < UNMARKED) throw { status: 400, problem: 'no valid position' };
    mark.anchor = sidecar[ANCHOR];
    return mark;
}

function byName(entries, file) {
    if (entries.length === 1 && entries[0][REGEX] === undefined) return { position: entries[0][POSITION] };
    // "segment_1" is also found in "segment_10", so a match of the whole name comes first.
    const matching = (before, after) => entries.filter((each) => RegExp(before + each[REGEX] + after).test(file));
    const whole = matching('^(?:', ')$');
    return { position: sole(whole.length ? whole : matching('', ''), 'the name') };
}

function byRange(r, entries, fileSize) {
    // An open range may outgrow the sidecar, and a failed If-Range gets the whole file.
    const range = r.headersIn['Range'], asked = /^bytes=(\d{1,15})-(\d{1,15})$/.exec(range || '');
    const first = asked && Number(asked[1]), last = asked && Number(asked[2]);
    if (!asked || first > last || r.headersIn['If-Range']) throw { status: 400, problem: 'ask for one closed byte range' };
    if (last >= fileSize) throw { status: 400, problem: 'the range passes the end of the file', mayGrow: `to=${last}` };
    const touched = entries.filter((each, at) => each[START] <= last && !(entries[at + 1] && entries[at + 1][START] <= first));
    return { position: sole(first < entries[0][START] ? [] : touched, 'the range'), range };
}

function sole(entries, what) {
    if (entries.length && entries.every((each) => each[POSITION] === entries[0][POSITION])) return entries[0][POSITION];
    throw { status: 400, problem: `${what} fits ${entries.length ? 'several positions' : 'no position'} in WMPaceInfo` };
}

// The whole number behind a position, from the surest source there is. Undefined if there is none.
function segmentOf(r, event, file, mark, windowStart) {
    const position = mark.position;
    if (position >= POSITIONS) return position;
    const from = (lowest) => lowest + ((position - lowest) % POSITIONS + POSITIONS) % POSITIONS;
    if (mark.anchor >= 0) return from(mark.anchor);
    const named = mark.range ? NaN : Number((/(\d+)\.\w+$/.exec(file) || [])[1]);
    if (named <= MAX_SEGMENT && named % POSITIONS === position) return named;
    const head = revocations.head(r, event);
    if (head >= 0) return from(Math.max(head - BEHIND_THE_HEAD, 0));
    return windowStart === undefined ? undefined : from(windowStart);
}

export default { UNMARKED, nearby, fromOrigin, segmentOf };

// Finding the number of the segment that a request is for.
import fs from 'fs';
import markIn from 'sidecar.js';

// A fast path for the most common sidecar, in hex: one whole file, marked or not, with an optional anchor.
const USUAL_SIDECAR = /^a[23]01010281a106(?:20|19(....)|18(..)|(0.|1[0-7]))(?:3a0001116f(?:1a(.{8})|19(....)|18(..)|(0.|1[0-7])))?$/;
// In-band positions have 15 bits.
const POSITIONS = 32768, UNMARKED = -1, MAX_SEGMENT = 0x7fffffff;

// Reads the mark from a sidecar on the local disk, which is much faster than a subrequest. Returns undefined if there
// is none.
function nearby(r, folder, file, headers) {
    const directory = r.variables.origin_directory;
    if (!directory) return undefined;
    let sidecar;
    try {
        sidecar = fs.readFileSync(`${directory}${folder}WMPaceInfo/${file}`, 'hex');
    } catch (missing) {
        return undefined;
    }
    const usual = USUAL_SIDECAR.exec(sidecar);
    if (!usual) return markIn(headers, Buffer.from(sidecar, 'hex'), file);
    const position = parseInt(usual[1] || usual[2] || usual[3] || '-1', 16);
    return { position, anchor: parseInt(usual[4] || usual[5] || usual[6] || usual[7], 16) };
}

// Turns a position into a full segment number, or UNMARKED. In order of preference it uses the sidecar's anchor, the
// file's name, the head, or the token's window. Throws a refusal if none of them is available.
function segmentOf(r, file, mark, head, windowStart) {
    const position = mark.position;
    if (position >= POSITIONS || position === UNMARKED) return position;
    if (mark.anchor >= 0) return mark.anchor + (position - mark.anchor & POSITIONS - 1);
    // An origin other than `tracer origin` may wrap its positions sooner.
    const cycle = Number(r.variables.position_cycle) || POSITIONS;
    if (position >= cycle) throw { status: 400, problem: `position ${position} does not fit --position-cycle ${cycle}` };
    const from = (lowest) => lowest + (position + cycle - lowest % cycle) % cycle;
    const named = mark.range ? NaN : Number((/(\d+)\.\w+$/.exec(file) || [])[1]);
    if (named <= MAX_SEGMENT && named % cycle === position) return named;
    if (head >= 0) return from(Math.max(head - Math.floor(cycle * 3 / 4), 0));
    if (windowStart === undefined) throw { status: 400, problem: 'a session token needs the head, or the whole segment number' };
    return from(windowStart);
}

export default { UNMARKED, nearby, segmentOf };

// Finding files at the origin, reading them, and sending them to the viewer.
import fs from 'fs';

// The longest byte range that is read into memory. nginx.conf's /_read/ location has the same limit.
const LONGEST_RANGE = 64 << 20;
const LETTERS = 'abcdefgh';

// Returns a variant's path in each supported layout. No variant falls back to A, which would make the stream untraceable.
function places(folder, file, symbol) {
    // Only `tracer origin` writes more than two variants.
    if (symbol > 1) return [`${folder}${LETTERS[symbol]}/${file}`];
    if (symbol) return [`${folder}b/${file}`, `${folder}1/${file}`, `${folder}b.${file}`];
    return [`${folder}a/${file}`, `${folder}0/${file}`, folder + file];
}

// Returns the query's low-latency HLS directives. Other arguments are dropped: they could hold the token, or defeat the
// cache.
function directives(r) {
    const args = r.variables.args;
    return args ? args.split('&').filter((each) => /^_HLS_\w+=\w+$/.test(each)).join('&') : '';
}

function sendManifest(r, folder, file) {
    const args = directives(r);
    r.internalRedirect(`/_origin${folder}${file}${args && '?'}${args}`);
}

// Returns the manifest's text, or undefined if it cannot be read. sendManifest then sends the right error.
async function readManifest(r, path, args) {
    try {
        if (!r.variables.origin_read) return r.variables.origin_directory && fs.readFileSync(r.variables.origin_directory + path).toString();
        const reply = await r.subrequest(r.variables.origin_read + path, { args: args || '' });
        return reply.status === 200 ? reply.responseBuffer.toString() : undefined;
    } catch (unreadable) {
        return undefined;
    }
}

// Returns a variant's bytes in `range`, which is "first-last". Throws a refusal as described in sidecar.js.
async function readRange(r, folder, file, symbol, range) {
    const ends = range.split('-').map(Number), size = ends[1] + 1 - ends[0], candidates = places(folder, file, symbol);
    if (!(size > 0 && size <= LONGEST_RANGE)) throw { status: 400, problem: `a byte range must have 1 to ${LONGEST_RANGE} bytes` };
    for (let at = 0; at < candidates.length; at++) {
        const bytes = r.variables.origin_read ? await rangeFromServer(r, candidates[at], ends[0], size)
            : rangeFromFile(r.variables.origin_directory + candidates[at], ends[0], size);
        if (bytes && bytes.length < size) break;
        if (bytes) return bytes;
    }
    throw { status: 404 };
}

function rangeFromFile(path, first, size) {
    if (!fs.statSync(path, { throwIfNoEntry: false })) return undefined;
    const bytes = Buffer.alloc(size), file = fs.openSync(path, 'r');
    try {
        return bytes.slice(0, fs.readSync(file, bytes, 0, size, first));
    } finally {
        fs.closeSync(file);
    }
}

async function rangeFromServer(r, path, first, size) {
    r.variables.origin_range = `bytes=${first}-${first + size - 1}`;
    const reply = await r.subrequest(r.variables.origin_read + path);
    if ([403, 404, 410, 416].includes(reply.status)) return undefined;
    if (reply.status === 200) return reply.responseBuffer.slice(first, first + size);
    if (reply.status !== 206) throw { status: 502, problem: `the origin answered ${reply.status}` };
    return reply.responseBuffer;
}

// `range` is the byte range to request from a remote origin, if one file holds many segments.
function sendVariant(r, folder, file, symbol, range) {
    if (range && r.variables.origin_range !== undefined) r.variables.origin_range = range;
    // An nginx.conf without $places_tried supports only the first layout.
    if (r.variables.places_tried !== undefined) r.variables.places_tried = `1${symbol}${folder}${file}`;
    r.internalRedirect(`/_origin${folder}${LETTERS[symbol]}/${file}`);
}

// nginx calls this when a variant is not at the path that was tried. $places_tried holds the number of layouts tried so
// far, then the symbol, then the path.
function tryNextPlace(r) {
    const tried = /^(\d)([0-7])(.*\/)(.*)$/.exec(r.variables.places_tried);
    const next = tried && places(tried[3], tried[4], Number(tried[2]))[tried[1]];
    if (!next) return r.return(404);
    r.variables.places_tried = Number(tried[1]) + 1 + tried[0].slice(1);
    r.internalRedirect(`/_origin${next}`);
}

// Removes all but a few of a remote origin's headers, because any other might differ between the variants.
function keepSafeHeaders(r) {
    const safe = /^(content-(type|length|range|encoding)|accept-ranges|cache-control|access-control-.*)$/i;
    Object.keys(r.headersOut).filter((name) => !safe.test(name)).forEach((name) => delete r.headersOut[name]);
}

export default { places, directives, sendManifest, readManifest, readRange, sendVariant, tryNextPlace, keepSafeHeaders };

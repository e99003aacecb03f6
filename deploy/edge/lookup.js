// Finding a file's mark by subrequests to the origin. sidecar.js defines a mark and a refusal.
import origin from 'origin.js';
import markIn from 'sidecar.js';

// `asked` holds the request's headers. Its Range decides the position if the file holds several segments.
async function fromOrigin(r, folder, file, asked) {
    // A viewer must not request a variant by its own name. It would be served to everybody, as if it were A or
    // unmarked.
    const disguised = variantOf(folder, file);
    const own = await ask(r, `${folder}WMPaceInfo/${file}`, {});
    if (own) return await markInReply(r, own, folder, file, asked);
    if (disguised && await isMarked(r, disguised[0], disguised[1])) throw { status: 403 };

    const headers = await find(r, folder, file, 0);
    if (!headers) throw { status: 404 };
    if (headers['WMPaceInfoEgress']) return markIn(asked, Buffer.from(headers['WMPaceInfoEgress'], 'base64url'), file);
    // Folders called c to h are a variant's only if they hold a marked file of the folder above.
    if (/.\/[c-h]\/$/i.test(folder) && await isMarked(r, folder.slice(0, -2), file)) throw { status: 403 };
    if (hasUnmarkedName(r, folder, file)) return { position: -1 };
    throw { status: 400, problem: 'no WMPaceInfo, and not the name of an unmarked file' };
}

async function markInReply(r, reply, folder, file, asked) {
    try {
        return markIn(asked, sidecarIn(reply), file);
    } catch (refusal) {
        if (!refusal.mayGrow) throw refusal;
        // The sidecar may be a cached copy from when the file was shorter. The argument only changes the cache key, to
        // get a new one.
        const fresh = await ask(r, `${folder}WMPaceInfo/${file}`, { args: refusal.mayGrow });
        return markIn(asked, sidecarIn(fresh || reply), file);
    }
}

function sidecarIn(reply) {
    const header = reply.headersOut['WMPaceInfoEgress'];
    return header ? Buffer.from(header, 'base64url') : reply.responseBuffer;
}

async function isMarked(r, folder, file) {
    if (await ask(r, `${folder}WMPaceInfo/${file}`, {})) return true;
    const headers = await find(r, folder, file, 1);
    return Boolean(headers && headers['WMPaceInfoEgress']);
}

function hasUnmarkedName(r, folder, file) {
    if (r.variables.path_in_event === undefined) return false;
    r.variables.path_in_event = folder.slice(folder.indexOf('/', 1)) + file;
    return r.variables.unmarked_name === '1';
}

// If the path looks like a variant of another file, returns that file's folder and name.
function variantOf(folder, file) {
    if (file.startsWith('b.')) return [folder, file.slice(2)];
    return /.\/[01]\/$/.test(folder) ? [folder.slice(0, -2), file] : undefined;
}

// Returns the origin's reply, or undefined if it has no such file. Object stores answer 403 for a missing file.
async function ask(r, path, options) {
    const reply = await r.subrequest((r.variables.origin_lookup || '/_origin') + path, options);
    if ([403, 404, 410].includes(reply.status)) return undefined;
    if (reply.status !== 200) throw { status: 502, problem: `the origin answered ${reply.status}` };
    return reply;
}

// Returns the response headers of a variant, from the first layout that has it.
async function find(r, folder, file, symbol) {
    const candidates = origin.places(folder, file, symbol);
    for (let at = 0; at < candidates.length; at++) {
        const reply = await ask(r, candidates[at], { method: 'HEAD' });
        if (reply) return reply.headersOut;
    }
    return undefined;
}

export default fromOrigin;

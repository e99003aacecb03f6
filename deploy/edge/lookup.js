// Asking the origin for a file's mark, by subrequests. sidecar.js says what a mark and a refusal are.
import origin from 'origin.js';
import markIn from 'sidecar.js';

// `asked` has the request's headers, of which the Range may decide the position.
async function fromOrigin(r, folder, file, asked) {
    // One variant asked for by its own name would be served to everybody, as an A or an unmarked file.
    const disguised = variantOf(folder, file);
    const own = await ask(r, `${folder}WMPaceInfo/${file}`, {});
    if (own) return await markInReply(r, own, folder, file, asked);
    if (disguised && await isMarked(r, disguised[0], disguised[1])) throw { status: 403 };

    const headers = await find(r, folder, file, 0);
    if (!headers) throw { status: 404 };
    if (headers['WMPaceInfoEgress']) return markIn(asked, Buffer.from(headers['WMPaceInfoEgress'], 'base64url'), file);
    if (hasUnmarkedName(r, folder, file)) return { position: -1 };
    throw { status: 400, problem: 'no WMPaceInfo, and not the name of an unmarked file' };
}

async function markInReply(r, reply, folder, file, asked) {
    try {
        return markIn(asked, sidecarIn(reply), file);
    } catch (refusal) {
        if (!refusal.mayGrow) throw refusal;
        // The argument is only part of the cache's key, so this gets past a copy from when the file was shorter.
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

// The folder and file of which this one may be a variant, if its name suggests so.
function variantOf(folder, file) {
    if (file.startsWith('b.')) return [folder, file.slice(2)];
    return /.\/[01]\/$/.test(folder) ? [folder.slice(0, -2), file] : undefined;
}

// The origin's reply, or undefined if it has no such file. Object stores say so with a 403.
async function ask(r, path, options) {
    const reply = await r.subrequest((r.variables.origin_lookup || '/_origin') + path, options);
    if ([403, 404, 410].includes(reply.status)) return undefined;
    if (reply.status !== 200) throw { status: 502, problem: `the origin answered ${reply.status}` };
    return reply;
}

// The headers of a variant, from whichever place has it.
async function find(r, folder, file, symbol) {
    const candidates = origin.places(folder, file, symbol);
    for (let at = 0; at < candidates.length; at++) {
        const reply = await ask(r, candidates[at], { method: 'HEAD' });
        if (reply) return reply.headersOut;
    }
    return undefined;
}

export default fromOrigin;

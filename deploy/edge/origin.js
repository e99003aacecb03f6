// Where the origin keeps things, and sending them on.
const SAFE_HEADER = /^(content-(type|length|range|encoding)|accept-ranges|cache-control|access-control-.*)$/i;
const MISSING = [403, 404, 410];

// Every layout's place for a variant. B never falls back on A: that would be an untraceable stream.
function places(folder, file, symbol) {
    if (symbol) return [`${folder}b/${file}`, `${folder}1/${file}`, `${folder}b.${file}`];
    return [`${folder}a/${file}`, `${folder}0/${file}`, folder + file];
}

// The folder and file of which this one may be a variant, if its name suggests so.
function variantOf(folder, file) {
    if (file.startsWith('b.')) return [folder, file.slice(2)];
    return /.\/[01]\/$/.test(folder) ? [folder.slice(0, -2), file] : undefined;
}

function sendManifest(r, folder, file) {
    // A low-latency player's requests to block. Any other argument could hold the token, or defeat the cache.
    const directives = (r.variables.args || '').split('&').filter((each) => /^_HLS_\w+=\w+$/.test(each));
    r.internalRedirect(`/_origin${folder}${file}${directives.length ? '?' : ''}${directives.join('&')}`);
}

// `range` is what a remote origin is asked for, where one file holds many segments.
function sendVariant(r, folder, file, symbol, range) {
    if (range && r.variables.origin_range !== undefined) r.variables.origin_range = range;
    sendFirst(r, places(folder, file, symbol));
}

// nginx comes here when a place turns out to be empty.
function tryNextPlace(r) {
    if (r.variables.other_places) sendFirst(r, r.variables.other_places.split('\n'));
    else r.return(404);
}

function sendFirst(r, candidates) {
    // A configuration without this variable knows one layout.
    if (r.variables.other_places !== undefined) r.variables.other_places = candidates.slice(1).join('\n');
    r.internalRedirect(`/_origin${candidates[0]}`);
}

// The origin's reply, or undefined if it has no such file. Object stores say so with a 403.
async function ask(r, path, options) {
    const reply = await r.subrequest((r.variables.origin_lookup || '/_origin') + path, options);
    if (MISSING.includes(reply.status)) return undefined;
    if (reply.status !== 200) throw { status: 502, problem: `the origin answered ${reply.status}` };
    return reply;
}

// The headers of a variant, from whichever place has it.
async function find(r, folder, file, symbol) {
    const candidates = places(folder, file, symbol);
    for (let at = 0; at < candidates.length; at++) {
        const reply = await ask(r, candidates[at], { method: 'HEAD' });
        if (reply) return reply.headersOut;
    }
    return undefined;
}

// Any other header of a remote origin might differ between the variants.
function keepSafeHeaders(r) {
    Object.keys(r.headersOut).filter((name) => !SAFE_HEADER.test(name)).forEach((name) => delete r.headersOut[name]);
}

export default { variantOf, sendManifest, sendVariant, tryNextPlace, ask, find, keepSafeHeaders };

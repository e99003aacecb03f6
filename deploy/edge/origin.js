// Where the origin keeps things, and sending them on.

// Every layout's place for a variant. B never falls back on A: that would be an untraceable stream.
function places(folder, file, symbol) {
    if (symbol) return [`${folder}b/${file}`, `${folder}1/${file}`, `${folder}b.${file}`];
    return [`${folder}a/${file}`, `${folder}0/${file}`, folder + file];
}

function sendManifest(r, folder, file) {
    // A low-latency player's requests to block. Any other argument could hold the token, or defeat the cache.
    const directives = (r.variables.args || '').split('&').filter((each) => /^_HLS_\w+=\w+$/.test(each));
    r.internalRedirect(`/_origin${folder}${file}${directives.length ? '?' : ''}${directives.join('&')}`);
}

// `range` is what a remote origin is asked for, where one file holds many segments.
function sendVariant(r, folder, file, symbol, range) {
    if (range && r.variables.origin_range !== undefined) r.variables.origin_range = range;
    // A configuration without this variable knows one layout.
    if (r.variables.places_tried !== undefined) r.variables.places_tried = `1${symbol}${folder}${file}`;
    r.internalRedirect(`/_origin${folder}${symbol ? 'b' : 'a'}/${file}`);
}

// nginx comes here when a place turns out to be empty. The variable holds their count, the symbol and the path.
function tryNextPlace(r) {
    const tried = /^(\d)([01])(.*\/)(.*)$/.exec(r.variables.places_tried);
    const next = tried && places(tried[3], tried[4], Number(tried[2]))[tried[1]];
    if (!next) return r.return(404);
    r.variables.places_tried = Number(tried[1]) + 1 + tried[0].slice(1);
    r.internalRedirect(`/_origin${next}`);
}

// Any other header of a remote origin might differ between the variants.
function keepSafeHeaders(r) {
    const safe = /^(content-(type|length|range|encoding)|accept-ranges|cache-control|access-control-.*)$/i;
    Object.keys(r.headersOut).filter((name) => !safe.test(name)).forEach((name) => delete r.headersOut[name]);
}

export default { places, sendManifest, sendVariant, tryNextPlace, keepSafeHeaders };

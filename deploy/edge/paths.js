// The paths that a viewer may ask for: /<event>/.../<file>.

// It excludes the origin's variant and sidecar folders, hidden files, and characters that nginx would decode a second
// time.
const VIEWER_PATH = /^((?:\/(?!(?:a|b|WMPaceInfo)\/|\.)[^/%?\\\x00-\x1f]+)+\/)(?!\.)([^/%?\\\x00-\x1f]+)$/i;

// Returns [path, folder, file], or null if viewers may not request the path.
function split(path) {
    return VIEWER_PATH.exec(path);
}

// Whether a manifest's address is relative to the manifest's own folder.
function isRelative(uri) {
    return !/^(\/|[a-z][a-z0-9+.-]*:)/i.test(uri);
}

// Like `split`, for a URI in a manifest that is in `folder`. Returns null if the URI points outside the event.
function resolve(folder, uri) {
    if (!isRelative(uri)) return null;
    const parts = folder.split('/').slice(0, -1);
    try {
        const staysInside = decodeURIComponent(uri.split(/[?#]/)[0]).split('/').every((part) => {
            if (part === '..') parts.pop();
            else if (part !== '.') parts.push(part);
            return parts.length > 1;
        });
        return staysInside ? split(parts.join('/')) : null;
    } catch (badEscape) {
        return null;
    }
}

function encode(path) {
    const encoded = encodeURI(path);
    return encoded.includes('#') ? encoded.replace(/#/g, '%23') : encoded;
}

export default { split, isRelative, resolve, encode };

// Copying a token from a manifest's query string into the URIs in the manifest, because a stock player would drop it.
// An absolute URI may point to a third party, so it never gets the token.
import paths from 'paths.js';

// For HLS, put the token in the path, so that the playlists below a master playlist need no rewriting.
function inPlaylist(text, folder, token) {
    const prefix = '../'.repeat(folder.split('/').length - 2) + token + paths.encode(folder);
    const rewrite = (uri) => paths.isRelative(uri) && !uri.startsWith('{$') ? prefix + uri : uri;
    return text.split('\n').map((line) => {
        const trimmed = line.trim();
        if (!trimmed.startsWith('#')) return trimmed && rewrite(trimmed);
        return line.replace(/([:,]URI=")([^"]*)/g, (_, name, uri) => name + rewrite(uri));
    }).join('\n');
}

// For DASH, put the token in each file's query string, which leaves the manifest's base URLs unchanged.
function inMpd(text, token) {
    const rewrite = (_, opening, uri) => {
        const isFile = paths.isRelative(uri) && !uri.endsWith('/');
        return opening + (isFile ? `${uri}${uri.includes('?') ? '&amp;' : '?'}wmt=${token}` : uri);
    };
    const isElsewhere = (part) => /<BaseURL[^>]*>\s*(\/|[a-z][a-z0-9+.-]*:)/i.test(part);
    const parts = text.split('<Period');
    if (isElsewhere(parts[0])) return text;
    return parts.map((part) => isElsewhere(part) ? part : part
        .replace(/(\s(?:media|initialization|sourceURL)=["'])([^"']+)/g, rewrite)
        .replace(/(<BaseURL[^>]*>\s*)([^<\s]+)/g, rewrite)).join('<Period');
}

function withToken(text, folder, file, token) {
    return file.endsWith('.mpd') ? inMpd(text, token) : inPlaylist(text, folder, token);
}

export default withToken;

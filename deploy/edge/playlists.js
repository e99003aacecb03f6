// Writing a viewer's HLS media playlist, with the CDN addresses of their own variants.
// The template has everything else, so a request reads one file and copies one tag for each segment.
import addresses from 'cdn_addresses.js';
import cache from 'playlist_cache.js';
import problems from 'problems.js';
import replyCache from 'reply_cache.js';
import symbols from 'symbols.js';

// Calls `send` with the playlist's bytes. Calls it with undefined if the viewer should get the origin's playlist, whose
// segments the edge then redirects. Callbacks are used because `await` is slow in njs.
function withPersonalPlaylist(r, token, listed, cdns, folder, file, send) {
    // Everything that a template depends on. The token is used only for its keys and, if it is a session token, the
    // biases.
    const order = {
        token, folder, file,
        base: addresses.baseFor(cdns, token),
        created: token.eventCreated || listed.eventCreated,
        head: listed.head,
        // Without a head, a segment's number may have to be derived from the token's window.
        start: listed.head < 0 ? token.start : undefined,
        isSession: token.count === undefined,
    };
    const fail = (error) => {
        problems.report(r, `${folder}${file} is served without CDN addresses: ${error.problem || error}`);
        send(undefined);
    };
    try {
        const found = cache.lookUp(r, order);
        if (found.isFresh) fill(r, found.template, token, send, fail);
        else cache.renewed(r, order, found).then((template) => fill(r, template, token, send, fail), fail);
    } catch (error) {
        fail(error);
    }
}

function fill(r, template, token, send, fail) {
    if (template && replyCache.wantsReply(r)) replyCache.offerReply(r, token, template.isPlain ? 'origin' : 'playlist', template.bytes);
    if (!template || template.isPlain) return send(undefined);
    const bytes = template.bytes, textAt = template.textAt;
    if (!template.count) return send(bytes.slice(textAt));
    if (!symbols.covers(token, template.lowest) || !symbols.covers(token, template.highest)) return send(undefined);
    symbols.withSymbols(token, template.segments, template.levels, fail, (chosen) => {
        const offsets = template.offsets, tagsAt = template.tagsAt, count = template.count, size = addresses.TAG_LENGTH;
        const variants = template.variants;
        // Write one byte first: njs 0.7 loses a `copy` if it is the first write to a buffer that was read from a file.
        bytes[0] = 0;
        // A's tag is copied too, so that all variants take the same time.
        for (let at = 0; at < count; at++) {
            const from = tagsAt + (variants * at + chosen[at]) * size;
            bytes.copy(bytes, textAt + offsets[at], from, from + size);
        }
        send(bytes.slice(textAt));
    });
}

export default withPersonalPlaylist;

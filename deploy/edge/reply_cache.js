// Giving the edge's decisions to the reply cache, which reply_cache.lua describes. An entry is lines of text, and then bytes.
import addresses from 'cdn_addresses.js';
import state from 'state.js';
import symbols from 'symbols.js';

// Stores an admitted viewer in the cache, if it does not have them or has them in an outdated group. Returns a promise
// in that case, and otherwise undefined. If the viewer's entry is current, `wantsReply` is true for this request.
function offerViewer(r, token, listed, cdns, request, countedAs) {
    const variables = r.variables, cached = variables.cached_group;
    if (!cached) return undefined;
    // Until the list is complete, the account may be revoked in an earlier release's file, which the cache does not read.
    const canBeCached = request.isInPath && listed.complete, group = groupOf(token, listed, cdns);
    if (canBeCached && cached === group) return undefined;
    variables.cached_group = '';
    if (!canBeCached) return undefined;
    return symbols.secretOf(token).then((secret) => {
        const lines = [group, token.account, countedAs, token.expires, token.start, token.count, secret.row];
        offer(r, 'new_viewer', lines, secret.bytes);
    }, () => {
        // The token's pattern cannot be read. A request that needs a symbol reports that.
    });
}

// A group's viewers get the same replies, apart from their variants. The group also has everything in the revocation
// list's status that decides whether a token is admitted, so a change there makes the edge check each token again.
function groupOf(token, listed, cdns) {
    const start = listed.head < 0 ? token.start : '', created = `${token.eventCreated} ${listed.eventCreated}`;
    return `${token.event} ${created} ${listed.rollbacks} ${token.keyId} ${token.count === undefined} ${start} ${addresses.baseFor(cdns, token)}`;
}

function wantsReply(r) {
    return Boolean(r.variables.cached_group);
}

// `kind` is "origin" for a manifest that is served unchanged. Otherwise it is "playlist" or "redirect", and `template`
// has the playlist or the address, in the format of template_file.js.
function offerReply(r, token, kind, template) {
    const folder = state.folderOf(r, token.event);
    offer(r, 'new_reply', [kind, folder.disk, folder.hasSpare ? folder.spare : ''], template || Buffer.alloc(0));
}

// A subrequest stores the entry now, and not when this request ends. On an overloaded edge, a request can take so long
// that its entry would be out of date by then, and the cache would never fill.
function offer(r, variable, lines, bytes) {
    r.variables[variable] = Buffer.concat([Buffer.from(`${lines.join('\n')}\n`), bytes]);
    r.subrequest('/_reply_cache', { detached: true });
}

export default { offerViewer, wantsReply, offerReply };

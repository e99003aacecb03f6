// Serves each viewer their own variant of a segment.
import fromOrigin from 'lookup.js';
import origin from 'origin.js';
import pace from 'pace.js';
import problems from 'problems.js';
import refreshing from 'refresh.js';
import revocations from 'revocations.js';
import withSymbol from 'symbols.js';
import tokens from 'tokens.js';

// The folder and the file. Left out are the origin's own folders, hidden files, and characters that nginx
// would read a second time.
const VIEWER_PATH = /^((?:\/(?!(?:a|b|WMPaceInfo)\/|\.)[^/%?\\\x00-\x1f]+)+\/)(?!\.)([^/%?\\\x00-\x1f]+)$/i;
const UNMARKED = -1;
const CLOCK_SKEW_SECONDS = 5;

async function serve(r) {
    const request = tokens.find(r), now = Date.now();
    const path = VIEWER_PATH.exec(request.path);
    if (!path) return r.return(/^\/[^/]*$|\/$/.test(request.path) ? 401 : 403);
    // nginx would answer one from the variant's modification time, and drop the connection over the other.
    const headers = r.headersIn;
    if (headers['If-Unmodified-Since'] || (headers['If-Match'] || '*') !== '*') return r.return(412);
    const folder = path[1], file = path[2];

    let token = tokens.verify(request.bytes);
    if (token && token.then) token = await token;
    if (!token || !folder.startsWith(`/${token.event}/`) || token.notBefore * 1000 > now) return r.return(401);
    const event = token.event;
    // A revoked account hears 403 even with an expired token: renewing would not help.
    let listed = revocations.lookUp(r, event, token.account);
    // The event may also have been made anew since the list was fetched.
    const isNewer = listed.eventCreated && token.eventCreated > listed.eventCreated;
    if (isNewer || refreshing.isDue(listed, now)) {
        await refreshing.refresh(r, event, listed, isNewer);
        listed = revocations.lookUp(r, event, token.account);
        if (!listed.answered && token.eventCreated > listed.eventCreated && listed.eventCreated) listed = revocations.NO_STATUS;
    }
    if (listed.revoked) return r.return(403);
    if (listed.eventCreated && isForNamesake(token, listed.eventCreated)) return r.return(401);
    if (revocations.isForgotten(token, listed)) return r.return(401);
    if (token.expires * 1000 <= now) return r.return(401);
    if (file.endsWith('.m3u8') || file.endsWith('.mpd')) return origin.sendManifest(r, folder, file);

    let mark, segment;
    try {
        mark = pace.nearby(r, folder, file) || await fromOrigin(r, folder, file);
        if (mark.position !== UNMARKED) segment = pace.segmentOf(r, file, mark, listed.head, token.start);
    } catch (refusal) {
        if (!refusal.status) throw refusal;
        if (refusal.problem) problems.report(r, `${folder}${file}: ${refusal.problem}`);
        return r.return(refusal.status);
    }
    if (mark.position === UNMARKED) return origin.sendVariant(r, folder, file, 0, mark.range);
    if (segment === undefined) {
        problems.report(r, `${folder}${file}: a session token needs the head, or the whole segment number`);
        return r.return(400);
    }
    withSymbol(token, segment, (symbol) => {
        if (symbol === undefined) r.return(401);
        else origin.sendVariant(r, folder, file, symbol, mark.range);
    });
}

function isForNamesake(token, eventCreated) {
    if (token.eventCreated !== undefined) return token.eventCreated !== eventCreated;
    return token.issued < eventCreated / 1000 - CLOCK_SKEW_SECONDS;
}

export default { serve, tryNextPlace: origin.tryNextPlace, keepSafeHeaders: origin.keepSafeHeaders };

// Serves each viewer their own variant of a segment.
import origin from 'origin.js';
import pace from 'pace.js';
import problems from 'problems.js';
import revocations from 'revocations.js';
import symbols from 'symbols.js';
import tokens from 'tokens.js';

// An event's name has at most 64 characters, and every token has more.
const VIEWER_PATH = /^(?:\/(?:wmt:)?([\w-]{65,}))?(\/(\w[\w.-]*)(?:\/[^/]+)*\/)([^/]+)$/;
// Besides the origin's own folders: hidden files, and characters that nginx would read a second time.
const ORIGIN_ONLY = /\/(a|b|WMPaceInfo)\/|\/\.|[%?\\\x00-\x1f]/i;
const MANIFEST = /\.(m3u8|mpd)$/;
const CLOCK_SKEW_SECONDS = 5;

async function serve(r) {
    if (ORIGIN_ONLY.test(r.uri)) return r.return(403);
    // nginx would answer this from the variant's modification time.
    if (r.headersIn['If-Unmodified-Since']) return r.return(412);
    const path = VIEWER_PATH.exec(r.uri);
    if (!path) return r.return(401);
    const folder = path[2], event = path[3], file = path[4];

    const token = await tokens.verify(path[1] || tokens.outsideThePath(r));
    if (!token || token.event !== event) return r.return(401);
    // A revoked account hears 403 even with an expired token: renewing would not help.
    if (revocations.isDue(r, event)) await revocations.refresh(r, event);
    let listed = revocations.lookUp(r, event, token.account);
    // The event may have been made anew since the list was fetched.
    if (token.eventCreated > listed.eventCreated) {
        listed = await revocations.refresh(r, event) ? revocations.lookUp(r, event, token.account) : {};
    }
    if (listed.revoked) return r.return(403);
    if (listed.eventCreated && isForNamesake(token, listed.eventCreated)) return r.return(401);
    if (token.expires * 1000 <= Date.now()) return r.return(401);
    if (MANIFEST.test(file)) return origin.sendManifest(r, folder, file);

    let mark;
    try {
        mark = pace.nearby(r, folder, file) || await pace.fromOrigin(r, folder, file);
    } catch (refusal) {
        if (!refusal.status) throw refusal;
        if (refusal.problem) problems.report(r, `${folder}${file}: ${refusal.problem}`);
        return r.return(refusal.status);
    }
    if (mark.position === pace.UNMARKED) return origin.sendVariant(r, folder, file, 0, mark.range);
    const segment = pace.segmentOf(r, event, file, mark, token.start);
    if (segment === undefined) {
        problems.report(r, `${folder}${file}: a session token needs the head, or the whole segment number`);
        return r.return(400);
    }
    const symbol = await symbols.of(token, segment);
    if (symbol === undefined) return r.return(401);
    origin.sendVariant(r, folder, file, symbol, mark.range);
}

function isForNamesake(token, eventCreated) {
    if (token.eventCreated !== undefined) return token.eventCreated !== eventCreated;
    return token.issued < eventCreated / 1000 - CLOCK_SKEW_SECONDS;
}

export default { serve, tryNextPlace: origin.tryNextPlace, keepSafeHeaders: origin.keepSafeHeaders };

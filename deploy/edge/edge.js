// Serves each viewer their own variant of a segment.
import cbor from 'cbor.js';
import revocations from 'revocations.js';
import tokens from 'tokens.js';

const VIEWER_PATH = /^\/([\w-]+)(\/(\w[\w.-]*)(?:\/\w[\w.-]*)*)\/(\w[\w.-]*)$/;
const ORIGIN_ONLY = /\/(a|b|WMPaceInfo)\//i;
const MANIFEST = /\.(m3u8|mpd)$/;
const UNMARKED = -1;
// In-band positions have 15 bits.
const POSITIONS = 32768;
const CLOCK_SKEW_SECONDS = 5;

async function serve(r) {
    if (ORIGIN_ONLY.test(r.uri)) return r.return(403);
    // nginx would answer this from the variant's modification time.
    if (r.headersIn['If-Unmodified-Since']) return r.return(412);
    const path = VIEWER_PATH.exec(r.uri);
    if (!path) return r.return(401);
    const directory = path[2], event = path[3], file = path[4];

    const token = await tokens.verify(path[1]);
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
    if (MANIFEST.test(file)) return r.internalRedirect(`/_origin${directory}/${file}`);

    const pace = await r.subrequest(`/_origin${directory}/WMPaceInfo/${file}`);
    const position = positionIn(pace);
    if (position === undefined) return r.return(400);
    let symbol = 0;
    if (position !== UNMARKED) {
        // Outside its window a token would repeat old symbols, which are no evidence.
        if (((position - token.start) % POSITIONS + POSITIONS) % POSITIONS >= token.count) return r.return(401);
        symbol = await tokens.symbol(token, position);
        if (symbol === undefined) return r.return(401);
    }
    r.internalRedirect(`/_origin${directory}/${symbol ? 'b' : 'a'}/${file}`);
}

function isForNamesake(token, eventCreated) {
    if (token.eventCreated !== undefined) return token.eventCreated !== eventCreated;
    return token.issued < eventCreated / 1000 - CLOCK_SKEW_SECONDS;
}

// WMPaceInfo is {1: 1, 2: [{6: position}]}.
function positionIn(reply) {
    if (reply.status !== 200) return undefined;
    try {
        const header = reply.headersOut['WMPaceInfoEgress'];
        const position = cbor.decode(header ? Buffer.from(header, 'base64url') : reply.responseBuffer)[2][0][6];
        return Number.isInteger(position) && position >= UNMARKED ? position : undefined;
    } catch (malformed) {
        return undefined;
    }
}

export default { serve };

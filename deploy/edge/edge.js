// The edge's entry point. It serves each viewer their own variant of a segment, or redirects them to it at a CDN.
import addresses from 'cdn_addresses.js';
import fromOrigin from 'lookup.js';
import origin from 'origin.js';
import pace from 'pace.js';
import paths from 'paths.js';
import problems from 'problems.js';
import pull from 'cdn_pull.js';
import refreshing from 'refresh.js';
import replyCache from 'reply_cache.js';
import revocations from 'revocations.js';
import symbols from 'symbols.js';
import templateFile from 'template_file.js';
import tokens from 'tokens.js';
import withPersonalPlaylist from 'playlists.js';
import withToken from 'query_token.js';

const CLOCK_SKEW_SECONDS = 5;
// Some repeated requests are logged too. Otherwise a player could avoid the log by sending a refused request first.
const ONE_REPEAT_IN = 32;

// Checks every request's token and the revocation list, and then calls sendManifest or sendMedia.
async function serve(r) {
    const request = tokens.find(r), now = Date.now(), cdns = r.variables.cdn_urls;
    const pulled = cdns && !request.isInPath && addresses.parse(request.path), path = paths.split(request.path);
    if (!path && request.path.endsWith('/time/')) return sendTime(r, now);
    if (!path && !pulled) return r.return(/^\/[^/]*$|\/$/.test(request.path) ? 401 : 403);
    // Refuse conditional requests. nginx would answer If-Unmodified-Since from the variant's modification time, which
    // could reveal the variant, and it drops the connection on If-Match.
    const headers = r.headersIn;
    if (headers['If-Unmodified-Since'] || (headers['If-Match'] || '*') !== '*') return r.return(412);
    if (pulled) return pull(r, pulled).catch((refusal) => refuse(r, pulled.path, refusal));
    const folder = path[1], file = path[2];

    let token = tokens.verify(request.bytes);
    if (token && token.then) token = await token;
    if (!token || !folder.startsWith(`/${token.event}/`) || token.notBefore * 1000 > now) return r.return(401);
    let listed = revocations.lookUp(r, token.event, token.account);
    if (refreshing.isNeeded(listed, token, now)) listed = await refreshing.lookUpAgain(r, token, listed);
    // A revoked account gets 403 even if its token has expired, because 401 would tell the player to renew it.
    if (listed.revoked) return r.return(403);
    if (listed.eventCreated && isForEarlierEvent(token, listed.eventCreated)) return r.return(401);
    if (revocations.isForgotten(token, listed)) return r.return(401);
    if (token.expires * 1000 <= now) return r.return(401);
    logForCounting(r, token, now);
    const offering = cdns && replyCache.offerViewer(r, token, listed, cdns, request, countedAs(token));
    if (offering) await offering;

    if (file.endsWith('.m3u8') || file.endsWith('.mpd')) sendManifest(r, token, listed, cdns, folder, file, request);
    else sendMedia(r, token, listed, cdns, folder, file);
}

// The UTCTiming of the origin's DASH manifests. It needs no token, because dash.js would not send a renewed one here.
function sendTime(r, now) {
    r.headersOut['Content-Type'] = 'text/plain';
    r.return(200, new Date(now).toISOString());
}

// Logs the request, so that the reporter can count the account's networks. $admitted exists only if a reporter runs.
function logForCounting(r, token, now) {
    const variables = r.variables;
    // Choose the repeats to log from the clock and nginx's connection number, which the viewer does not know and so
    // cannot time their requests to avoid. Math.random is too slow, because njs seeds it again in every request.
    if (variables.limit_req_status === 'REJECTED_DRY_RUN' && (now + Number(variables.connection)) % ONE_REPEAT_IN) return;
    if (variables.admitted !== undefined) variables.admitted = countedAs(token);
}

function countedAs(token) {
    return `${token.event}/${token.account}/${token.row === undefined ? '' : token.row}`;
}

// Whether the token was made for a deleted event of the same name.
function isForEarlierEvent(token, eventCreated) {
    if (token.eventCreated !== undefined) return token.eventCreated !== eventCreated;
    return token.issued < eventCreated / 1000 - CLOCK_SKEW_SECONDS;
}

function sendManifest(r, token, listed, cdns, folder, file, request) {
    const send = (content) => {
        if (request.isInQuery) sendWithToken(r, folder, file, content, request.bytes.toString('base64url'));
        else if (content) r.return(200, content);
        else origin.sendManifest(r, folder, file);
    };
    if (cdns && file.endsWith('.m3u8')) return withPersonalPlaylist(r, token, listed, cdns, folder, file, send);
    if (cdns && replyCache.wantsReply(r)) replyCache.offerReply(r, token, 'origin');
    send(undefined);
}

async function sendWithToken(r, folder, file, content, tokenText) {
    const text = content ? content.toString() : await origin.readManifest(r, folder + file, origin.directives(r));
    if (text) r.return(200, withToken(text, folder, file, tokenText));
    else origin.sendManifest(r, folder, file);
}

async function sendMedia(r, token, listed, cdns, folder, file) {
    let mark, segment;
    try {
        mark = pace.nearby(r, folder, file, r.headersIn) || await fromOrigin(r, folder, file, r.headersIn);
        segment = pace.segmentOf(r, file, mark, listed.head, token.start);
    } catch (refusal) {
        return refuse(r, folder + file, refusal);
    }
    const isMarked = segment !== pace.UNMARKED;
    const send = (chosen, levels) => {
        if (!cdns || !suitsCdn(r, file, isMarked)) return origin.sendVariant(r, folder, file, chosen[0], mark.range);
        const resource = addresses.resourceOf(token.eventCreated || listed.eventCreated, isMarked ? segment : undefined, undefined, folder + file);
        redirect(r, token, addresses.baseFor(cdns, token), resource, chosen[0], isMarked ? segment : undefined, levels);
    };
    if (!isMarked) send([0]);
    else if (!symbols.covers(token, segment)) r.return(401);
    else symbols.withSymbols(token, [segment], undefined, (refusal) => refuse(r, folder + file, refusal), send);
}

// Redirects to a variant's CDN address. `segment` is undefined for an unmarked file, and `levels` for a window token.
function redirect(r, token, base, resource, symbol, segment, levels) {
    const text = base + addresses.tagOf(token.keys, symbol, resource) + resource;
    if (replyCache.wantsReply(r)) {
        // The cache stores a redirect as a playlist template with one address.
        const kept = levels || [0], tags = addresses.tagsOf(token.keys, kept.length + 1, resource);
        const template = segment === undefined ? { text, tags: '', segments: [], offsets: [], levels: [] }
            : { text, tags, segments: [segment], offsets: [Buffer.byteLength(base)], levels: kept };
        replyCache.offerReply(r, token, 'redirect', templateFile.encode(template, 0));
    }
    r.return(302, text);
}

// Whether a request may be redirected to the CDN. A Range request may not: the player would repeat the range there, so
// the CDN would need the whole file, which holds other segments' variants. An unmarked file without a media extension
// may not either, because it could be a key, which must require a token.
function suitsCdn(r, file, isMarked) {
    if ((r.headersIn['Range'] || 'bytes=0-') !== 'bytes=0-') return false;
    return isMarked || /\.(ts|mp[34]|m4[savf]|cmf[vati]|dash|ism[va]|init|webm|aac|[ae]c3|(web)?vtt|ttml|dfxp|jpe?g|png|webp)$/i.test(file);
}

function refuse(r, path, refusal) {
    const problem = refusal.status ? refusal.problem : refusal;
    if (problem) problems.report(r, `${path}: ${problem}`);
    r.return(refusal.status || 500);
}

export default { serve, tryNextPlace: origin.tryNextPlace, keepSafeHeaders: origin.keepSafeHeaders };

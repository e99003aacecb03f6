// Answering a CDN's request for an address that an edge gave to a viewer. The request has no token.
import fromOrigin from 'lookup.js';
import origin from 'origin.js';
import pace from 'pace.js';
import paths from 'paths.js';
import refreshing from 'refresh.js';
import revocations from 'revocations.js';

// How long the CDN may cache a file. A marked file's address includes its segment number, so its content never changes.
// An unmarked file's name may be reused after the packager restarts.
const MARKED_SECONDS = 3600, UNMARKED_SECONDS = 60;

// Sends the file, or throws a refusal as described in sidecar.js.
async function pull(r, address) {
    const path = address.symbol !== undefined && paths.split(address.path);
    if (!path) throw { status: 404 };
    const folder = path[1], file = path[2], range = address.range, isMarked = address.segment !== undefined;

    // Check the event and the segment number, because this file name may now belong to another event or a later
    // segment.
    const holder = { event: folder.split('/')[1], account: '000', eventCreated: address.created };
    let listed = revocations.lookUp(r, holder.event, holder.account);
    if (refreshing.isNeeded(listed, holder, Date.now())) listed = await refreshing.lookUpAgain(r, holder, listed);
    if (listed.eventCreated && listed.eventCreated !== address.created) throw { status: 404 };
    const headers = { Range: range && `bytes=${range}` };
    const mark = pace.nearby(r, folder, file, headers) || await fromOrigin(r, folder, file, headers);
    if (pace.segmentOf(r, file, mark, -1, address.segment || 0) !== (isMarked ? address.segment : pace.UNMARKED)) throw { status: 404 };

    r.variables.cache_seconds = isMarked ? MARKED_SECONDS : UNMARKED_SECONDS;
    if (!range) return origin.sendVariant(r, folder, file, address.symbol);
    const bytes = await origin.readRange(r, folder, file, address.symbol, range);
    r.return(200, bytes);
}

export default pull;

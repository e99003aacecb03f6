// Answering a CDN, which asks with no token for an address that an edge gave to a viewer.
import fromOrigin from 'lookup.js';
import origin from 'origin.js';
import pace from 'pace.js';
import paths from 'paths.js';
import refreshing from 'refresh.js';
import revocations from 'revocations.js';

// A marked file's address has its segment's number. An unmarked file's name may be used again, after a packager's restart.
const MARKED_SECONDS = 3600, UNMARKED_SECONDS = 60;

// Throws a refusal, as sidecar.js describes it.
async function pull(r, address) {
    const path = address.symbol !== undefined && paths.split(address.path);
    if (!path) throw { status: 404 };
    const folder = path[1], file = path[2], range = address.range, isMarked = address.segment !== undefined;

    // The files that are now under this name may belong to another event, or to a later segment.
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

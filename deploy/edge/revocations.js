// The edge's copy of an event's revocation list, in version 2: the folder `<event>.revocations`, with these files.
//   000 to fff  The revoked ids that start with these three digits, sorted and joined. A missing file has none.
//   status      JSON. `cursor` says how far the copy has got, and `asked` when the service was last asked; NO_STATUS has the rest.
// A request reads two small files and a change rewrites one, however long the list is.
import earlierList from 'revocations_v1.js';
import problems from 'problems.js';
import sorted from 'sorted_ids.js';
import state from 'state.js';

const NEWLINE = 10;
const NO_STATUS = {
    version: 2,
    cursor: '',
    asked: 0,
    // Whether the service answered the last request, and whether the whole list has ever been copied.
    answered: false,
    complete: false,
    // When the copy was last known to be current. The reporter sends its age to the service.
    confirmed: 0,
    // The machine's boot id when the status was written.
    boot: '',
    // The ETag, if the service sent the list in one piece.
    revision: '',
    eventCreated: 0,
    head: -1,
    // For each restore or loss in Redis: its time in seconds, and how many rows survived it.
    rollbacks: [],
};

// Returns the status, plus whether the account is `revoked`. It never throws: an unreadable disk must not stop the
// stream.
function lookUp(r, event, account) {
    try {
        const folder = state.folderOf(r, event), status = statusIn(r, event, folder, true);
        const bucket = state.read(folder, account.slice(0, 3));
        status.revoked = Boolean(bucket) && sorted.search(sorted.inBuffer(bucket), account).found
            || !status.complete && earlierList.has(r, event, account);
        return status;
    } catch (error) {
        problems.report(r, `cannot read the revocation list of ${event}: ${error}`);
        return NO_STATUS;
    }
}

// With `firstLineOnly`, the result may have only the fields that admitting a viewer needs.
function statusIn(r, event, folder, firstLineOnly) {
    const stored = state.read(folder, 'status', true);
    try {
        const lineEnd = firstLineOnly ? stored.indexOf(NEWLINE) : -1;
        const status = JSON.parse(lineEnd < 0 ? stored.toString() : `${stored.toString('utf8', 0, lineEnd)}}`);
        if (status.version === NO_STATUS.version) return status;
    } catch (missingOrDamaged) {
        // Fall back to an empty status, so that the next refresh copies the whole list.
    }
    return Object.assign({}, NO_STATUS, earlierList.summary(r, event));
}

// njs parses JSON slowly, so the fields that every request needs are on a line of their own.
function storeStatus(r, folder, status) {
    const first = ['version', 'asked', 'answered', 'complete', 'eventCreated', 'head', 'rollbacks'];
    const others = Object.keys(status).filter((name) => !first.includes(name));
    const fields = (names) => JSON.stringify(status, names).slice(1, -1);
    state.writeLast(r, folder, 'status', `{${fields(first)}\n,${fields(others)}}`);
}

// Whether a rollback in Redis, after the token was issued, lost the enrolment of the token's user.
function isForgotten(token, status) {
    return status.rollbacks.some((each) => token.rolledBack < each[0] && token.row >= each[1]);
}

// Stores a page of the service's reply: whole `buckets` from `first_bucket` on, and ids that are now `revoked` or
// `restored`.
function store(r, folder, page) {
    page.buckets.forEach((ids, offset) => {
        const name = (page.first_bucket + offset).toString(16).padStart(3, '0');
        if ((state.read(folder, name) || '').toString() !== ids) state.write(r, folder, name, ids);
    });
    page.revoked.forEach((id) => setRevoked(r, folder, id, true));
    page.restored.forEach((id) => setRevoked(r, folder, id, false));
}

function setRevoked(r, folder, id, revoked) {
    const name = id.slice(0, 3), bucket = state.read(folder, name) || Buffer.alloc(0);
    const place = sorted.search(sorted.inBuffer(bucket), id), at = place.index * sorted.ID_LENGTH;
    if (place.found === revoked) return;
    const rest = revoked ? [Buffer.from(id), bucket.slice(at)] : [bucket.slice(at + sorted.ID_LENGTH)];
    state.write(r, folder, name, Buffer.concat([bucket.slice(0, at)].concat(rest)));
}

export default { NO_STATUS, lookUp, statusIn, storeStatus, isForgotten, store };

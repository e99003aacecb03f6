// Each event's revocation list, in files that all workers share and that outlast a restart.
//   .revoked  The sorted ids, all of one length, and then the list's revision, padded to that length.
//   .summary  All that most requests read. Version 1: that number (1 byte); doubles for when the tracer was last asked,
//             when the event was created, and its head; the list's revision; and a bit for each value of an id's
//             first 15 bits, set if a revoked id may start so.
import fs from 'fs';
import secrets from 'edge_secrets.js';
import problems from 'problems.js';

const ID_LENGTH = 32;
const VERSION = 1, ASKED = 1, CREATED = 9, HEAD = 17, REVISION = 25, BITS = 57, SUMMARY_SIZE = 4153;
const REFRESH_AFTER_MS = 1000;
// Up to this age one request refreshes for all. Past it the edge was idle, and nobody may trust the list.
const SHARED_UNTIL_MS = 1800;

// Whether the account is revoked, whether this request should refresh the list first, and what is known of the event.
function lookUp(r, event, account, now) {
    const path = `${r.variables.revocations_directory}/${event}`, summary = summaryAt(path);
    const age = now - summary.readDoubleBE(ASKED), bit = parseInt(account.slice(0, 4), 16) >> 1;
    // A time far ahead means that the clock was set back.
    const isDue = age >= REFRESH_AFTER_MS || age < -REFRESH_AFTER_MS;
    if (isDue && age > 0 && age < SHARED_UNTIL_MS) noteAsking(r, path, summary);
    const revoked = summary[BITS + (bit >> 3)] >> (bit & 7) & 1 && withList(path, (idAt, count) => {
        for (let low = 0, high = count; low < high;) {
            const middle = (low + high) >> 1, id = idAt(middle);
            if (id === account) return true;
            if (id < account) low = middle + 1; else high = middle;
        }
        return false;
    });
    return { revoked, isDue, eventCreated: summary.readDoubleBE(CREATED), head: summary.readDoubleBE(HEAD) };
}

// Whether the tracer answered. If it does not, the last list stays in force.
async function refresh(r, event) {
    const path = `${r.variables.revocations_directory}/${event}`, revision = withList(path, (idAt, count) => idAt(count));
    let summary = summaryAt(path);
    r.variables.tracer_token = secrets.edgeToken;
    // Two workers may each have written one of the files.
    r.variables.known_revision = `"${summary.toString('utf8', REVISION, BITS) === revision ? revision.trim() : ''}"`;
    try {
        const reply = await r.subrequest(`/_tracer/${event}/revocations`);
        if (reply.status === 200) {
            const list = JSON.parse(reply.responseText);
            summary = summarised(list);
            summary.writeDoubleBE(Number(reply.headersOut['Tracer-Head'] || -1), HEAD);
            replace(r, `${path}.revoked`, list.revoked.join('') + list.revision.padEnd(ID_LENGTH));
            replace(r, `${path}.summary`, summary);
        } else if (reply.status === 304) {
            summary.writeDoubleBE(Number(reply.headersOut['Tracer-Head'] || -1), HEAD);
            overwrite(path, summary, HEAD);
            noteAsking(r, path, summary);
        } else {
            throw Error(`the tracer answered ${reply.status}`);
        }
        return true;
    } catch (error) {
        problems.report(r, `revocation list of ${event} not refreshed: ${error}`);
        noteAsking(r, path, summaryAt(path));
        return false;
    }
}

function summarised(list) {
    const summary = Buffer.alloc(SUMMARY_SIZE);
    summary[0] = VERSION;
    summary.writeDoubleBE(Date.now(), ASKED);
    summary.writeDoubleBE(list.event_created || 0, CREATED);
    // Without a length, njs 0.7.9 reads on past the string until the buffer is full.
    summary.write(list.revision.padEnd(ID_LENGTH), REVISION, ID_LENGTH);
    list.revoked.forEach((id) => {
        const bit = parseInt(id.slice(0, 4), 16) >> 1;
        summary[BITS + (bit >> 3)] |= 1 << (bit & 7);
    });
    return summary;
}

// If there is none, one that knows nothing and so rules nobody out.
function summaryAt(path) {
    try {
        const stored = fs.readFileSync(`${path}.summary`);
        if (stored.length === SUMMARY_SIZE && stored[0] === VERSION) return stored;
    } catch (missing) {
        // It is made at the first refresh.
    }
    const blank = Buffer.alloc(SUMMARY_SIZE).fill(255, BITS);
    blank.writeDoubleBE(-1, HEAD);
    return blank;
}

// A full disk must not stop the stream.
function noteAsking(r, path, summary) {
    summary.writeDoubleBE(Date.now(), ASKED);
    try {
        if (summary[0] === VERSION) overwrite(path, summary, ASKED);
        else replace(r, `${path}.summary`, summary.fill(VERSION, 0, 1));
    } catch (error) {
        problems.report(r, `cannot write ${path}.summary: ${error}`);
    }
}

// One double, in place: the rest of the file may be newer than this copy.
function overwrite(path, summary, at) {
    const file = fs.openSync(`${path}.summary`, 'r+');
    fs.writeSync(file, summary, at, 8, at);
    fs.closeSync(file);
}

function replace(r, path, content) {
    const draft = `${path}.${r.variables.request_id}`;
    fs.writeFileSync(draft, content);
    fs.renameSync(draft, path);
}

// Calls `read` with a way to get the id at an index, and the number of ids. Undefined if there is no list.
function withList(path, read) {
    if (!fs.statSync(`${path}.revoked`, { throwIfNoEntry: false })) return undefined;
    const file = fs.openSync(`${path}.revoked`, 'r'), id = Buffer.alloc(ID_LENGTH);
    const idAt = (index) => id.toString('utf8', 0, fs.readSync(file, id, 0, ID_LENGTH, index * ID_LENGTH));
    const result = read(idAt, Math.floor(fs.fstatSync(file).size / ID_LENGTH) - 1);
    fs.closeSync(file);
    return result;
}

export default { lookUp, refresh };

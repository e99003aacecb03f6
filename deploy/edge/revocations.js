// Each event's revocation list, in a file that all workers share and that outlasts a restart.
// The file is the sorted ids, all of one length, and then the list's revision, padded to that length. Version 2
// goes on with the event's creation time, in fewer characters than an id.
import fs from 'fs';
import secrets from 'edge_secrets.js';
import problems from 'problems.js';

const ID_LENGTH = 32;
const REFRESH_AFTER_MS = 1000;
// Up to this age one request refreshes for all. Past it the edge was idle, and nobody may trust the list.
const SHARED_UNTIL_MS = 1800;

function listPath(r, event) {
    return `${r.variables.revocations_directory}/${event}.revoked`;
}

function isDue(r, event) {
    const marker = listPath(r, event) + '.checked';
    const checked = fs.statSync(marker, { throwIfNoEntry: false });
    const age = checked ? Math.abs(Date.now() - checked.mtimeMs) : Infinity;
    if (age >= REFRESH_AFTER_MS && age < SHARED_UNTIL_MS) touch(r, marker);
    return age >= REFRESH_AFTER_MS;
}

// Whether the tracer answered. If it does not, the last list stays in force.
async function refresh(r, event) {
    const path = listPath(r, event);
    let answered = true;
    r.variables.tracer_token = secrets.edgeToken;
    // A file of version 1 is fetched again, for the time that it lacks.
    r.variables.known_revision = `"${withList(path, (idAt, count) => idAt(count + 1) && idAt(count).trim()) || ''}"`;
    try {
        const reply = await r.subrequest(`/_tracer/${event}/revocations`);
        if (reply.status === 200) {
            const list = JSON.parse(reply.responseText);
            replace(r, path, list.revoked.join('') + list.revision.padEnd(ID_LENGTH) + (list.event_created || ''));
        } else if (reply.status !== 304) {
            throw Error(`the tracer answered ${reply.status}`);
        }
        replace(r, path + '.head', reply.headersOut['Tracer-Head'] || '-1');
    } catch (error) {
        problems.report(r, `revocation list of ${event} not refreshed: ${error}`);
        answered = false;
    }
    touch(r, path + '.checked');
    return answered;
}

function replace(r, path, text) {
    const draft = `${path}.${r.variables.request_id}`;
    fs.writeFileSync(draft, text);
    fs.renameSync(draft, path);
}

// The event's head when the list was last refreshed, or -1.
function head(r, event) {
    try {
        return Number(fs.readFileSync(listPath(r, event) + '.head', 'utf8'));
    } catch (missing) {
        return -1;
    }
}

// Whether the account is revoked, and when the list's event was created. Empty if there is no list.
function lookUp(r, event, account) {
    return withList(listPath(r, event), (idAt, count) => {
        const eventCreated = Number(idAt(count + 1)) || undefined;
        for (let low = 0, high = count; low < high;) {
            const middle = (low + high) >> 1, id = idAt(middle);
            if (id === account) return { revoked: true, eventCreated };
            if (id < account) low = middle + 1; else high = middle;
        }
        return { revoked: false, eventCreated };
    }) || {};
}

// Calls `read` with a way to get the id at an index, and the number of ids. Undefined if there is no list.
function withList(path, read) {
    let file;
    try {
        file = fs.openSync(path, 'r');
    } catch (missing) {
        return undefined;
    }
    const id = Buffer.alloc(ID_LENGTH);
    const idAt = (index) => id.toString('utf8', 0, fs.readSync(file, id, 0, ID_LENGTH, index * ID_LENGTH));
    const result = read(idAt, Math.floor(fs.fstatSync(file).size / ID_LENGTH) - 1);
    fs.closeSync(file);
    return result;
}

// A full disk must not stop the stream.
function touch(r, marker) {
    try {
        fs.writeFileSync(marker, '.');
    } catch (error) {
        problems.report(r, `cannot write ${marker}: ${error}`);
    }
}

export default { isDue, refresh, head, lookUp };

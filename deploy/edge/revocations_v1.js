// The revocation files of earlier releases. They stay in force until this edge has copied the whole list from the
// service.
//   <event>.revoked  The sorted ids, and then the list's revision, padded to an id's length.
//   <event>.summary  The version, 1, in one byte. Then doubles: a time, when the event was created, and its head.
import fs from 'fs';
import sorted from 'sorted_ids.js';
import state from 'state.js';

const CREATED = 9, HEAD = 17, SUMMARY_SIZE = 4153;

function has(r, event, account) {
    const path = `${r.variables.revocations_directory}/${event}.revoked`, size = sorted.ID_LENGTH;
    if (!state.exists(path)) return false;
    const file = fs.openSync(path, 'r'), id = Buffer.alloc(size);
    const at = (index) => id.toString('utf8', 0, fs.readSync(file, id, 0, size, index * size));
    const place = sorted.search({ count: Math.floor(fs.fstatSync(file).size / size) - 1, at }, account);
    fs.closeSync(file);
    return place.found;
}

function summary(r, event) {
    const stored = state.contents(`${r.variables.revocations_directory}/${event}.summary`);
    if (!stored || stored.length !== SUMMARY_SIZE || stored[0] !== 1) return {};
    return { eventCreated: stored.readDoubleBE(CREATED), head: stored.readDoubleBE(HEAD) };
}

// Removes the files, and any temporary files that those releases left behind on a full disk.
function remove(r, event) {
    const directory = r.variables.revocations_directory, ending = /^\.(revoked|summary)(\.[0-9a-f]{32})?$/;
    const isOurs = (name) => name.startsWith(event) && ending.test(name.slice(event.length));
    fs.readdirSync(directory).filter(isOurs).forEach((name) => state.remove(`${directory}/${name}`));
}

export default { has, summary, remove };

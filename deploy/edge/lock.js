// A lock that lets one request at a time refresh a revocation list or a playlist template. njs 0.7 has no shared
// memory, so the lock is a folder with one empty file, named `<held or free>_<began>_<renewed>`, with both times in
// milliseconds. Every change renames that file. If several requests have read the same name, only one rename succeeds.
import fs from 'fs';
import state from 'state.js';

const NEVER_USED = 'free_0_0';

function current(folder) {
    const inSpare = folder.spare && state.exists(`${folder.spare}/lock`);
    const path = `${inSpare ? folder.spare : folder.disk}/lock`;
    const name = state.exists(path) ? fs.readdirSync(path)[0] : undefined, parts = (name || NEVER_USED).split('_');
    return { path, name, inSpare, isHeld: parts[0] === 'held', began: Number(parts[1]), renewed: Number(parts[2]) };
}

// Tries to take the lock, and returns whether this request now holds it. If the lock does not exist, it is only
// created. If the disk is not writable, the lock moves to the spare folder.
function take(r, folder, lock) {
    try {
        if (lock.name) return rename(lock, 'held', Date.now());
        create(r, lock.path);
    } catch (error) {
        if (lock.inSpare || !folder.spare) throw error;
        create(r, `${folder.spare}/lock`);
    }
    return false;
}

// Extends the lock. Returns false if the holder took so long that another request has taken over.
function renew(lock) {
    return rename(lock, 'held', lock.began);
}

// `asked` is when the holder last asked the service. It is stored as the lock's `began`.
function release(lock, asked) {
    rename(lock, 'free', asked);
}

function rename(lock, word, began) {
    const name = `${word}_${began}_${Date.now()}`;
    try {
        fs.renameSync(`${lock.path}/${lock.name}`, `${lock.path}/${name}`);
    } catch (error) {
        if (error.code === 'ENOENT') return false;
        throw error;
    }
    lock.name = name;
    lock.began = began;
    return true;
}

// Creates the folder and its file in one atomic rename. Does nothing if another request created the lock first.
function create(r, path) {
    const draft = `${path}.${r.variables.request_id}`;
    try {
        state.makeDirectory(draft);
        fs.writeFileSync(`${draft}/${NEVER_USED}`, '');
        fs.renameSync(draft, path);
    } catch (error) {
        state.remove(`${draft}/${NEVER_USED}`);
        if (state.exists(draft)) fs.rmdirSync(draft);
        if (error.code !== 'ENOTEMPTY' && error.code !== 'EEXIST') throw error;
    }
}

export default { current, take, renew, release };

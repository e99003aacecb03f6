// The lock that lets one request at a time refresh an event's revocation list. njs 0.7 has no memory that workers share.
// So the lock is a folder with one empty file, named `<held or free>_<began>_<renewed>`, with both times in milliseconds.
// Every change renames that file, which succeeds for only one of the requests that have read the same name.
import fs from 'fs';
import state from 'state.js';

const NEVER_USED = 'free_0_0';

function current(folder) {
    const inSpare = folder.spare && state.exists(`${folder.spare}/lock`);
    const path = `${inSpare ? folder.spare : folder.disk}/lock`;
    const name = state.exists(path) ? fs.readdirSync(path)[0] : undefined, parts = (name || NEVER_USED).split('_');
    return { path, name, inSpare, isHeld: parts[0] === 'held', began: Number(parts[1]), renewed: Number(parts[2]) };
}

// Whether this request now holds it. If the disk cannot hold the lock, it moves to the spare folder.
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

// False if the holder took so long that another request has taken over.
function renew(lock) {
    return rename(lock, 'held', lock.began);
}

// `asked` is when the holder last asked the tracer.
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

// The folder appears together with its file, unless another request's has appeared first.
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

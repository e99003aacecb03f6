// An event's state files, which all workers share. If a write to the disk fails, the file goes to the spare folder,
// which is in memory. A file there takes precedence until it can be written to the disk again.
import fs from 'fs';
import problems from 'problems.js';

const DRAFT = 'draft';

function folderOf(r, event) {
    const variables = r.variables, spares = variables.spare_directory;
    const disk = `${variables.revocations_directory}/${event}.revocations`, spare = spares && `${spares}/${event}`;
    try {
        return { disk, spare, hasSpare: spare && exists(spare) };
    } catch (unusable) {
        // Carry on without the spare folder, so that the list on the disk stays in force. A failed write there is
        // reported.
        return { disk };
    }
}

function exists(path) {
    return Boolean(fs.statSync(path, { throwIfNoEntry: false }));
}

// Returns the file's bytes, or undefined if it is missing. `isExpected` skips the check for a file that nearly always
// exists.
function read(folder, name, isExpected) {
    return folder.hasSpare && contents(`${folder.spare}/${name}`) || contents(`${folder.disk}/${name}`, isExpected);
}

function contents(path, isExpected) {
    try {
        // Checking that the file exists is much faster than catching an exception.
        return isExpected || exists(path) ? fs.readFileSync(path) : undefined;
    } catch (error) {
        if (error.code === 'ENOENT') return undefined;
        throw error;
    }
}

// Only the request that holds the lock may write. Throws if the write fails in both folders.
function write(r, folder, name, content) {
    try {
        replace(folder.disk, name, content);
    } catch (error) {
        if (!folder.spare) throw error;
        problems.report(r, `cannot write to ${folder.disk}, so revocations are kept in ${folder.spare}: ${error}`);
        return writeSpare(folder, name, content);
    }
    if (folder.hasSpare) remove(`${folder.spare}/${name}`);
}

// Writes a file that describes the others, such as the status. It goes to the disk only once all the others are there,
// because the spare folder can be lost.
function writeLast(r, folder, name, content) {
    const waiting = folder.hasSpare ? fs.readdirSync(folder.spare).filter((each) => /^[0-9a-f]+$/.test(each)) : [];
    const moved = waiting.every((each) => {
        write(r, folder, each, read(folder, each));
        return !exists(`${folder.spare}/${each}`);
    });
    if (moved) write(r, folder, name, content);
    else writeSpare(folder, name, content);
}

function writeSpare(folder, name, content) {
    replace(folder.spare, name, content);
    folder.hasSpare = true;
}

function replace(directory, name, content) {
    makeDirectory(directory);
    try {
        fs.writeFileSync(`${directory}/${DRAFT}`, content);
        fs.renameSync(`${directory}/${DRAFT}`, `${directory}/${name}`);
    } catch (error) {
        remove(`${directory}/${DRAFT}`);
        throw error;
    }
}

function makeDirectory(path) {
    if (!exists(path)) fs.mkdirSync(path, { mode: 448, recursive: true });
}

function remove(path) {
    if (exists(path)) fs.unlinkSync(path);
}

export default { folderOf, exists, read, contents, write, writeLast, makeDirectory, remove };

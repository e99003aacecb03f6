// Keeping playlist templates in `playlists/` in the state folder, where all workers share them.
// One request at a time renews a template, while the others use the previous one. Each template has a folder with these
// files:
//   template  As template_file.js describes it.
//   memo      What the next template can reuse, as JSON.
import fs from 'fs';
import hashes from 'crypto';
import lock from 'lock.js';
import origin from 'origin.js';
import state from 'state.js';
import stored from 'template_file.js';
import templates from 'playlist_template.js';

// How long a template is used before the playlist is read again. With a local origin, a changed file is noticed at
// once.
const FOLDER_FRESH_MS = 1000, REMOTE_FRESH_MS = 250;
// While another request is renewing a template, one up to PATIENCE_MS old is used. Otherwise requests wait for up to
// that long.
const PATIENCE_MS = 3000, POLL_MS = 20, ABANDONED_AFTER_MS = 2000;
const REUSED_FOR_MS = 60000, KEPT_FOR_MS = 3600000;
// The longest that renewing a template may block the worker before it yields to other requests.
const TURN_MS = 2;
const LONGEST_NAME = 240;

// Returns the stored `template`, if any, and whether it `isFresh`.
function lookUp(r, order) {
    const path = order.folder + order.file, variables = r.variables, directory = variables.origin_directory;
    const identity = encodeURIComponent(`${stored.VERSION} ${order.token.keyId} ${order.base} ${order.isSession} ${order.created} ${order.start}${path}`);
    const disk = `${variables.revocations_directory}/playlists/${identity.length > LONGEST_NAME ? hashOf(identity) : identity}`;
    const file = directory && fs.statSync(directory + path, { throwIfNoEntry: false });
    const modified = file ? file.mtimeMs : 0, size = file ? file.size : 0, template = stored.load(`${disk}/template`);
    const isFresh = template && template.modified === modified && template.size === size
        && ageOf(template) < (directory ? FOLDER_FRESH_MS : REMOTE_FRESH_MS);
    return { disk, modified, size, template, isFresh };
}

function ageOf(template) {
    return Math.abs(Date.now() - template.checked);
}

function hashOf(text) {
    return hashes.createHash('sha256').update(text).digest('hex');
}

// Returns a usable template, or undefined if the origin has no such playlist. Throws if none could be made in time.
async function renewed(r, order, found) {
    // Create a folder only for a playlist that exists, so that requests for made-up names cannot fill the disk.
    if (!state.exists(found.disk)) {
        const text = await origin.readManifest(r, order.folder + order.file);
        if (text === undefined) return undefined;
        removeUnused(`${r.variables.revocations_directory}/playlists`);
    }
    const folder = { disk: found.disk }, arrived = Date.now();
    for (let now = arrived; now - arrived < PATIENCE_MS; now = Date.now()) {
        const held = lock.current(folder);
        if (held.isHeld && Math.abs(now - held.renewed) < ABANDONED_AFTER_MS) {
            if (found.template && ageOf(found.template) < PATIENCE_MS) return found.template;
            await sleep(POLL_MS + (now - arrived >> 2));
        } else if (lock.take(r, folder, held)) {
            try {
                const template = await renew(r, order, folder, held);
                lock.release(held, now);
                return template;
            } catch (error) {
                lock.release(held, now);
                throw error;
            }
        }
        found = lookUp(r, order);
        if (found.isFresh) return found.template;
    }
    throw Error('its template is not ready');
}

async function renew(r, order, folder, held) {
    const found = lookUp(r, order), text = await origin.readManifest(r, order.folder + order.file);
    if (text === undefined) return undefined;
    // The memo and the digest both depend on the pattern key, in case the edge restarted with a new key under the same
    // id.
    const key = hashOf(`memo ${order.token.keys.pattern}`), digest = parseInt(hashOf(key + text).slice(0, 13), 16);
    const last = found.template && ageOf(found.template) < REUSED_FOR_MS ? found.template : undefined;
    let built;
    const isChanged = !last || last.digest !== digest;
    if (isChanged && templates.canBeTemplate(text)) built = await templates.build(r, order, text, last && memoIn(folder, key), takingTurns(held));
    if (!lock.renew(held)) throw Error('another request took over its template');
    if (built) state.write(r, folder, 'memo', JSON.stringify(Object.assign(built.memo, { key })));
    const bytes = isChanged ? stored.encode(built, digest) : last.bytes;
    stored.stamp(bytes, Date.now(), found.modified, found.size);
    state.write(r, folder, 'template', bytes);
    return stored.load(`${folder.disk}/template`);
}

function memoIn(folder, key) {
    try {
        const memo = JSON.parse(state.read(folder, 'memo').toString());
        return memo.key === key ? memo : undefined;
    } catch (missingOrDamaged) {
        return undefined;
    }
}

function takingTurns(held) {
    let began = Date.now();
    return () => Date.now() - began < TURN_MS ? undefined : sleep(1).then(() => {
        began = Date.now();
        lock.renew(held);
    });
}

function sleep(milliseconds) {
    return new Promise((resume) => setTimeout(resume, milliseconds));
}

function removeUnused(root) {
    (state.exists(root) ? fs.readdirSync(root) : []).forEach((name) => {
        try {
            if (Date.now() - fs.statSync(`${root}/${name}`).mtimeMs > KEPT_FOR_MS) removeFolder(`${root}/${name}`);
        } catch (error) {
            // Another worker may be removing it too.
            if (error.code !== 'ENOENT' && error.code !== 'ENOTEMPTY') throw error;
        }
    });
}

function removeFolder(path) {
    fs.readdirSync(path, { withFileTypes: true }).forEach((each) => {
        if (each.isDirectory()) removeFolder(`${path}/${each.name}`);
        else fs.unlinkSync(`${path}/${each.name}`);
    });
    fs.rmdirSync(path);
}

export default { lookUp, renewed };

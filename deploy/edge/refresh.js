// Keeping the revocation list current. njs 0.7 has no background tasks, so one viewer's request refreshes it for
// everybody.
import fs from 'fs';
import earlierList from 'revocations_v1.js';
import lock from 'lock.js';
import problems from 'problems.js';
import revocations from 'revocations.js';
import secrets from 'edge_secrets.js';
import state from 'state.js';

const REFRESH_AFTER_MS = 1000;
// Up to this age, other requests use the list while one refreshes it. An older list means that the edge was idle, so
// they wait.
const TRUSTED_UNTIL_MS = 1800;
// How long a refresh may delay other requests, and its own request. Only the first copy of a very long list takes this
// long.
const LONGEST_WAIT_MS = 3000, LONGEST_REFRESH_MS = 5000;
// A lock that was not renewed for this long belongs to a request that has died.
const ABANDONED_AFTER_MS = 2000;
const POLL_MS = 40, BUCKETS = 4096;

// Whether the list needs a refresh. A time far in the future means that the clock was set back, so it counts too.
function isNeeded(status, token, now) {
    return Math.abs(now - status.asked) >= REFRESH_AFTER_MS || isNewer(token, status);
}

// Whether the token is for a newer event of the same name, created since the list was fetched.
function isNewer(token, status) {
    return status.eventCreated > 0 && token.eventCreated > status.eventCreated;
}

// Refreshes the list, and returns the result of revocations.lookUp for the token's account.
async function lookUpAgain(r, token, status) {
    await refresh(r, token.event, status, isNewer(token, status));
    const listed = revocations.lookUp(r, token.event, token.account);
    return !listed.answered && isNewer(token, listed) ? revocations.NO_STATUS : listed;
}

// With `urgently`, only a refresh that began after this request arrived is good enough.
async function refresh(r, event, status, urgently) {
    const arrived = Date.now(), wanted = urgently ? arrived : arrived - REFRESH_AFTER_MS + 1;
    const mustWait = urgently || Math.abs(arrived - status.asked) >= TRUSTED_UNTIL_MS;
    try {
        for (let now = arrived; now - arrived < LONGEST_WAIT_MS; now = Date.now()) {
            const folder = state.folderOf(r, event), last = lock.current(folder);
            if (!last.isHeld && last.began >= wanted && last.began < now + REFRESH_AFTER_MS) return;
            const isBusy = Math.abs(now - last.renewed) < (last.isHeld ? ABANDONED_AFTER_MS : POLL_MS);
            if (isBusy) {
                if (!mustWait || last.isHeld && now - last.began > LONGEST_WAIT_MS) return;
                // Poll less and less often, so that waiting requests leave the CPU to the one that is copying.
                const pause = POLL_MS + (now - arrived >> 2);
                await new Promise((resume) => setTimeout(resume, pause));
            } else if (lock.take(r, folder, last)) {
                await copyChanges(r, event, last);
                return;
            }
        }
    } catch (error) {
        problems.report(r, `revocation list of ${event} not refreshed: ${error}`);
    }
}

// Copies changes from the service. If the service does not answer, the last list stays in force.
async function copyChanges(r, event, held) {
    const folder = state.folderOf(r, event), status = revocations.statusIn(r, event, folder);
    const wasComplete = status.complete, boot = bootId();
    // After a reboot, copy the whole list again, because a power cut may have lost any of the files.
    if (status.boot !== boot) Object.assign(status, { boot, cursor: '', revision: '' });
    let asked = held.began;
    try {
        let more = true;
        while (more && Date.now() - held.began < LONGEST_REFRESH_MS) {
            asked = Date.now();
            const reply = await ask(r, event, status);
            if (!lock.renew(held)) return;
            more = takeIn(r, folder, status, reply);
        }
        // If pages remain, leave the list due for a refresh, so that the next request continues the copy.
        if (more) asked -= REFRESH_AFTER_MS;
        else status.confirmed = asked;
    } catch (error) {
        status.answered = false;
        problems.report(r, `revocation list of ${event} not refreshed: ${error}`);
    }
    if (!lock.renew(held)) return;
    try {
        revocations.storeStatus(r, folder, Object.assign(status, { asked }));
        if (status.complete && !wasComplete) earlierList.remove(r, event);
    } finally {
        lock.release(held, asked);
    }
}

function ask(r, event, status) {
    r.variables.tracer_token = secrets.edgeToken;
    r.variables.known_revision = `"${status.revision}"`;
    return r.subrequest(`/_tracer/${event}/revocations`, { args: `cursor=${status.cursor}` });
}

// Stores the reply, and updates `status`. Returns whether the service has more pages.
function takeIn(r, folder, status, reply) {
    if (reply.status !== 200 && reply.status !== 304) throw Error(`the service answered ${reply.status}`);
    status.answered = true;
    status.head = Number(reply.headersOut['Tracer-Head'] || -1);
    if (reply.status === 304) return false;
    const body = JSON.parse(reply.responseText), page = body.cursor === undefined ? asPage(body) : body;
    revocations.store(r, folder, page);
    status.cursor = page.cursor;
    status.revision = body.revision || '';
    status.eventCreated = body.event_created || 0;
    status.rollbacks = body.rollbacks || [];
    status.complete = status.complete || !page.more;
    return page.more;
}

// Converts a whole list into one page. The list comes whole from an older service, or through an nginx.conf that drops
// the cursor.
function asPage(list) {
    const buckets = new Array(BUCKETS).fill('');
    list.revoked.forEach((id) => { buckets[parseInt(id.slice(0, 3), 16)] += id; });
    return { cursor: '', more: false, first_bucket: 0, buckets, revoked: [], restored: [] };
}

function bootId() {
    try {
        return fs.readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();
    } catch (notLinux) {
        return '';
    }
}

export default { isNeeded, lookUpAgain };

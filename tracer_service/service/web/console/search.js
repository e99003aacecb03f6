// Finding a user by part of their id, or by a token of theirs.
import { dismissal, go, here, linkWith } from './address.js';
import { call } from './api.js';
import { button, byId, dialogBody, html, name, quiet, reporting, show, tag } from './dom.js';
import { count, sentence } from './format.js';
import { whose } from './links.js';
import { userLink } from './user.js';
import { stateTag } from './words.js';

const ENOUGH = 20, LONGEST_ID = 256;
const TOKEN = /0[Yo]RD[\w-]{60}/, REVOCATION_ID = /^[0-9a-f]{32}$/i;

const dialog = byId('matches');
let search = {};

byId('search').onsubmit = (submitted) => {
  submitted.preventDefault();
  const typed = byId('user-id').value.replace(/^[\s\u200b-\u200f\ufeff]+|[\s\u200b-\u200f\ufeff]+$/g, '');
  // Keep tokens out of the page's URL, which people share.
  if (TOKEN.test(typed) || typed.length > LONGEST_ID) reporting(whose(here().event, typed).then((user) => go({ find: '', user })));
  else go({ find: typed, user: '' });
};

function close() {
  search = {};
  dialog.close();
}

const dismiss = dismissal(dialog, 'find', close);

// This does not wait for a refresh, which fails during an outage.
addEventListener('hashchange', () => here().find || close());

export function followSearch(view) {
  const { find, event, user } = here();
  if (!view || !find) return close();
  // Do not reopen this dialog while the user's dialog is open, because that one must stay on top.
  const { suspects, disconnected, accusations, bans } = view.event, isSame = search.part === find && search.event === event;
  // Reload the statuses after any decision, and after the operator has opened one of the users.
  const statuses = user ? null : `${suspects} ${disconnected} ${accusations} ${bans}`;
  if (user) search.statuses = null;
  if (user || (isSame && search.statuses === statuses)) return;
  search = { part: find, event, statuses, found: new Map(), elsewhere: [], next: 0, isRepeat: isSame };
  searchOn(view, search);
  if (!dialog.open) dialog.showModal();
}

// Each request searches part of the roster. Closing the dialog stops the requests.
async function searchOn(view, mine) {
  const enough = mine.found.size + ENOUGH;
  try {
    if (!mine.next) mine.elsewhere = (await call(['search'], { query: { q: mine.part } })).users;
    while (mine === search && mine.next !== null && mine.found.size < enough) {
      if (!mine.isRepeat || mine.next) draw(mine, quiet(`Searching… ${count(mine.next)} of ${count(view.event.enrolled)} ids read.`));
      const page = await view.ask(['search'], { query: { q: mine.part, start: mine.next } });
      for (const match of page.users) mine.found.set(match.user, match.state);
      mine.next = page.next;
    }
    // A user id may look like a revocation id, so try the latter only if no user id matched.
    if (mine === search && !everyone(mine).length && REVOCATION_ID.test(mine.part)) {
      const user = await whose(mine.event, mine.part);
      return mine === search && location.replace(linkWith({ find: '', user }));
    }
  } catch (error) {
    return draw(mine, html('span', { class: 'problem' }, sentence(error.message)));
  }
  if (mine === search && !mine.isRepeat && everyone(mine).length === 1 && mine.found.has(mine.part)) return location.replace(linkWith({ find: '', user: mine.part }));
  draw(mine, mine.next !== null ? button('More', () => searchOn(view, mine)) : !everyone(mine).length && quiet('No enrolled id contains that text.'));
}

const everyone = (mine) => [...new Set([...mine.found.keys(), ...(mine.next === 0 ? [] : mine.elsewhere.map((each) => each.user))])];

function draw(mine, ending) {
  if (mine !== search) return;
  const title = html('h2', { id: 'matches-title', tabindex: -1, autofocus: true }, 'Users like “', name(mine.part), '”');
  const rows = everyone(mine).map((user) => {
    const { banned, events = [] } = mine.elsewhere.find((each) => each.user === user) ?? {};
    const others = events.filter((each) => each.event !== mine.event).map((each) => (each.status === 'active' ? `history in ${each.event}` : `${each.status} in ${each.event}`));
    const state = mine.found.has(user) ? stateTag(mine.found.get(user)) : banned ? stateTag('banned') : tag('not in this event');
    return html('li', { 'data-key': user }, html('div', {}, userLink(user), others.length > 0 && html('small', { class: 'quiet' }, others.join(', '))), state);
  });
  show(dialogBody(dialog), html('div', { class: 'title' }, title, button('Close', dismiss)), html('ul', {}, rows), html('p', { role: 'status' }, ending));
}

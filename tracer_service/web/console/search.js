// Finding a user by part of their id.
import { amend, go, here, linkWith } from './address.js';
import { button, byId, html, name, quiet, show } from './dom.js';
import { count, sentence } from './format.js';
import { statusTag, userLink } from './user.js';

const ENOUGH = 20;

const dialog = byId('matches');
let search = {};

byId('search').onsubmit = (submitted) => {
  submitted.preventDefault();
  go({ find: byId('user-id').value.trim(), user: '' });
};

dialog.onclose = () => {
  if (dialog.open) return;
  if (here().find === search.part && !byId('console').hidden) amend({ find: '' });
  search = {};
};

export function followSearch(view) {
  const { find, event, user } = here();
  if (!view || !find) return dialog.close();
  // The user's dialog must stay on top.
  if (user || (search.part === find && search.event === event)) return;
  search = { part: find, event, found: new Map(), next: 0 };
  searchOn(view, search);
  if (!dialog.open) dialog.showModal();
}

// The service reads a stretch of the roster at a time, and closing the dialog stops the asking.
async function searchOn(view, mine) {
  const enough = mine.found.size + ENOUGH;
  try {
    while (mine === search && mine.next !== null && mine.found.size < enough) {
      draw(mine, quiet(`Searching… ${count(mine.next)} of ${count(view.event.enrolled)} ids read.`));
      const page = await view.ask(['search'], { query: { q: mine.part, start: mine.next } });
      for (const match of page.users) mine.found.set(match.user, match.status);
      mine.next = page.next;
    }
  } catch (error) {
    return draw(mine, html('span', { class: 'problem' }, sentence(error.message)));
  }
  if (mine === search && mine.found.size === 1 && mine.found.has(mine.part)) return location.replace(linkWith({ find: '', user: mine.part }));
  draw(mine, mine.next !== null ? button('More', () => searchOn(view, mine)) : !mine.found.size && quiet('No enrolled id holds that.'));
}

function draw(mine, ending) {
  if (mine !== search) return;
  const title = html('h2', { id: 'matches-title', tabindex: -1, autofocus: true }, 'Users like “', name(mine.part), '”');
  const rows = [...mine.found].map(([user, status]) => html('li', { 'data-key': user }, userLink(user), statusTag(status)));
  show(dialog, html('div', { class: 'title' }, title, button('Close', () => dialog.close())), html('ul', {}, rows), html('p', { role: 'status' }, ending));
}

// The tabs of suspects, disconnects and refusals.
import { here, linkTo, refreshNow } from './address.js';
import { confirmMany, decisionButtons } from './decisions.js';
import { button, html, name, notice, quiet, reporting, table, tag } from './dom.js';
import { downloadDisconnects, evidenceButton } from './downloads.js';
import { clock, count, plural, score } from './format.js';
import { filterBox, loadPage, pager } from './paging.js';
import { statusTag, userLink } from './user.js';

const LARGEST_PAGE = 1000;
// Ticks last across pages and refreshes, but not across events or tabs.
const ticked = new Set();
let tickedIn;

const loading = (route) => async (view) => ({ page: await loadPage((query) => view.ask([route], { query })) });
const feedLink = (view, feed) => html('a', { href: linkTo({ event: view.event.event, feed }), title: feed }, name(feed));
const card = (title, ...children) => html('section', { class: 'card list', 'data-key': title, 'aria-label': title }, children);

export const suspects = {
  title: 'Suspects',
  badge: (event) => tag(count(event.suspects), event.suspects ? 'warn' : ''),
  load: loading('suspects'),
  draw(view) {
    const { event, page } = view;
    if (!event.suspects) return card('Suspects', notice('Nobody waits for a decision', html('p', {}, 'In observe mode, accused users wait here until you confirm or dismiss them.')));
    tickedIn = event.event;
    const toolbar = html('div', { class: 'toolbar' }, filterBox('Filter user or feed'), view.isAdmin && page.total > 0 && bulkButton(view));
    const columns = [view.isAdmin && tickColumn(page.cases), ...caseColumns(view)].filter(Boolean);
    return card('Suspects', toolbar, rows('suspects', columns, page), pager(page));
  },
};

export const disconnects = {
  title: 'Disconnects',
  badge: (event) => tag(count(event.accusations)),
  load: loading('disconnects'),
  draw(view) {
    if (!view.event.accusations) return card('Disconnects', notice('Nobody has been disconnected'));
    const now = { name: 'now', heading: 'Now', cell: (row) => (row.status === 'active' ? tag('reinstated', 'good') : statusTag(row.status)) };
    const toolbar = html('div', { class: 'toolbar' }, filterBox('Filter user or feed'), button('Export all as CSV', () => reporting(downloadDisconnects(view))));
    return card('Disconnects', toolbar, rows('disconnects', caseColumns(view).toSpliced(-1, 0, now), view.page), pager(view.page));
  },
};

export const refusals = {
  title: 'Refusals',
  badge: (event) => event.refusals.length > 0 && tag(count(event.refusals.length), event.needs.some((need) => need.kind === 'refusals') ? 'warn' : ''),
  load: () => ({}),
  draw({ event }) {
    if (!event.refusals.length) return card('Refusals', notice('Nothing has been refused'));
    const columns = [
      { name: 'when', heading: 'When', cell: (row) => clock(row.time) },
      { name: 'reason', heading: 'Reason', cell: (row) => tag(row.reason.replaceAll('_', ' '), 'warn') },
      { name: 'feed', heading: 'Feed', cell: (row) => (row.feed ? name(row.feed) : '–') },
      { name: 'times', heading: 'Count', cell: (row) => `×${count(row.count)}` },
      { name: 'cause', heading: 'Cause', cell: (row) => name(row.cause) },
    ];
    const advice = html('p', { class: 'quiet' }, 'The latest ones. A refused detection is lost unless it is sent again. Send all of them, never a stretch picked from a score chart: under a new feed name, that can get an innocent user accused.');
    return card('Refusals', advice, table('refusals', columns, event.refusals, (row) => row.reason));
  },
};

addEventListener('hashchange', () => (here().event === tickedIn && here().view === 'suspects') || ticked.clear());
addEventListener('decided', ({ detail: users }) => users.forEach((user) => ticked.delete(user)));

function rows(id, columns, page) {
  return page.total ? table(id, columns, page.cases, (row) => row.id) : html('p', { class: 'quiet' }, 'Nobody matches.');
}

function caseColumns(view) {
  const strength = (row) => (row.feed === null ? quiet('none: by hand') : [html('b', {}, score(row.score)), quiet(` against ${score(row.threshold)}`)]);
  const actions = (row) => html('div', { class: 'actions' }, row.feed !== null && evidenceButton(view, row.user, row.feed), row.status !== 'active' && decisionButtons(view, row));
  return [
    { name: 'user', heading: 'User', cell: (row) => userLink(row.user) },
    { name: 'when', heading: 'When', cell: (row) => quiet(clock(row.time)) },
    { name: 'feed', heading: 'Feed', cell: (row) => (row.feed === null ? '–' : feedLink(view, row.feed)) },
    { name: 'evidence', heading: 'Score', cell: strength },
    { name: 'decide', heading: html('span', { class: 'unseen' }, 'Actions'), cell: actions },
  ];
}

function tickColumn(cases) {
  const box = (label, users) => {
    const onchange = ({ target }) => {
      users.forEach((user) => (target.checked ? ticked.add(user) : ticked.delete(user)));
      refreshNow();
    };
    return html('input', { type: 'checkbox', 'aria-label': label, checked: users.every((user) => ticked.has(user)), onchange });
  };
  return { name: 'tick', heading: box('Select this page', cases.map((row) => row.user)), cell: (row) => box(`Select ${row.user}`, [row.user]) };
}

function bulkButton(view) {
  if (ticked.size) return button(`Confirm ${count(ticked.size)} selected`, () => confirmMany(view, [...ticked]), 'danger');
  const label = view.page.q ? `Confirm ${plural(view.page.total, 'result')}` : `Confirm all ${count(view.page.total)}`;
  return button(label, () => reporting(everySuspect(view).then((users) => confirmMany(view, users))), 'danger');
}

// Named before the question is asked, so that nobody who is accused meanwhile is confirmed unseen.
async function everySuspect(view) {
  const users = new Set();
  for (let start = 0; start < view.page.total; start += LARGEST_PAGE) {
    const query = { q: view.page.q, start, count: Math.min(LARGEST_PAGE, view.page.total - start) };
    for (const row of (await view.ask(['suspects'], { query })).cases) users.add(row.user);
  }
  return [...users];
}

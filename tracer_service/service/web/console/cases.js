// The tabs of suspects and disconnects.
import { here, linkTo, linkWith, refreshNow } from './address.js';
import { confirmMany, decisionButtons } from './decisions.js';
import { button, card, html, name, notice, quiet, reporting, table, tag } from './dom.js';
import { downloadDisconnects, evidenceButton, whyNoEvidence } from './downloads.js';
import { clock, count, networks, plural, score } from './format.js';
import { filterBox, loadPage, pager } from './paging.js';
import { userLink } from './user.js';
import { deliveryTags, stateTag } from './words.js';

const LARGEST_PAGE = 1000;
// The ids of the ticked rows. A row is unticked when it leaves the page, so that no hidden user stays selected.
let ticked = new Set();

const loading = (route) => async (view) => ({ page: await loadPage((query) => view.ask([route], { query: { ...query, restream: here().of } })) });
const feedLink = (view, feed) => html('a', { href: linkTo({ event: view.event.event, feed }), title: feed }, name(feed));

export const suspects = {
  title: 'Suspects',
  holdsRows: true,
  badge: (event) => tag(count(event.suspects), event.suspects ? 'warn' : ''),
  load: loading('suspects'),
  draw(view) {
    const { event, page } = view;
    if (!event.suspects) return card('Suspects', notice('Nobody waits for a decision', html('p', {}, 'In observe mode, users whom the evidence points to wait here until you confirm or dismiss them. So do users whose link is shared.')));
    ticked = new Set(page.cases.map((row) => row.id).filter((id) => ticked.has(id)));
    const toolbar = html('div', { class: 'toolbar' }, filterBox('Filter user or feed'), view.mayDecide && page.total > 0 && bulkButton(view));
    const columns = [view.mayDecide && tickColumn(page.cases), ...caseColumns(view)].filter(Boolean);
    return card('Suspects', toolbar, rows('suspects', columns, page), pager(page), whyNoEvidence(view));
  },
};

export const disconnects = {
  title: 'Disconnects',
  holdsRows: true,
  badge: (event) => tag(count(event.accusations)),
  load: loading('disconnects'),
  draw(view) {
    if (!view.event.accusations) return card('Disconnects', notice('Nobody has been disconnected'));
    const now = { name: 'now', heading: 'Now', cell: (row) => [row.reinstated ? [tag('reinstated', 'good'), ' ', quiet(clock(row.reinstated))] : stateTag(row.status), otherBar(row), deliveryTags(row)] };
    const toolbar = html('div', { class: 'toolbar' }, filterBox('Filter user or feed'), ofOneFeed(), button('Export all as CSV', () => reporting(downloadDisconnects(view))));
    return card('Disconnects', toolbar, rows('disconnects', caseColumns(view).toSpliced(-1, 0, now), view.page), pager(view.page), whyNoEvidence(view));
  },
};

// A ban, or the end of a subscription, holds whatever is decided in this event.
const otherBar = (row) => row.state !== row.status && [' ', stateTag(row.state)];
const ofOneFeed = () => here().of && html('a', { class: 'button', href: linkWith({ of: '', start: 0 }), title: 'Show every feed' }, 'Only the restream on ', name(here().of), ' ✕');

addEventListener('hashchange', () => here().view === 'suspects' || ticked.clear());

function rows(id, columns, page) {
  return page.total ? table(id, columns, page.cases, (row) => row.id, { hold: 'always' }) : html('p', { class: 'quiet' }, 'Nobody matches.');
}

function caseColumns(view) {
  const noScore = (row) => (row.sharing ? [tag('shared link', 'warn'), ' ', quiet(networks(row.sharing))] : quiet('none: by hand'));
  const strength = (row) => (row.feed === null ? noScore(row) : [html('b', {}, score(row.score)), quiet(` against ${score(row.threshold)}`)]);
  const actions = (row) => html('div', { class: 'actions' }, row.feed !== null && evidenceButton(view, row.user, row.sequence), !row.reinstated && decisionButtons(view, row));
  return [
    { name: 'user', heading: 'User', cell: (row) => [userLink(row.user), row.type === 'suspicion' && otherBar(row)] },
    { name: 'when', heading: 'When', cell: (row) => quiet(clock(row.time)) },
    { name: 'feed', heading: 'Feed', cell: (row) => (row.feed === null ? '–' : feedLink(view, row.feed)) },
    { name: 'evidence', heading: 'Score', cell: strength },
    { name: 'decide', heading: html('span', { class: 'unseen' }, 'Actions'), cell: actions },
  ];
}

function tickColumn(cases) {
  const box = (label, ids) => {
    const onchange = ({ target }) => {
      // Tick only rows that are on screen: a held list (see holding.js) may not show the whole page yet.
      const shown = new Set([...target.closest('table').tBodies[0].rows].map((row) => row.dataset.key));
      for (const id of ids) target.checked && shown.has(id) ? ticked.add(id) : ticked.delete(id);
      refreshNow();
    };
    return html('input', { type: 'checkbox', 'aria-label': label, checked: ids.every((id) => ticked.has(id)), onchange });
  };
  return { name: 'tick', heading: box('Select this page', cases.map((row) => row.id)), cell: (row) => box(`Select ${row.user}`, [row.id]) };
}

function bulkButton(view) {
  const selected = () => view.page.cases.filter((row) => ticked.has(row.id));
  if (ticked.size) return button(`Confirm ${count(ticked.size)} selected`, () => confirmMany(view, selected()), 'danger');
  const label = view.page.q ? `Confirm ${plural(view.page.total, 'result')}` : `Confirm all ${count(view.page.total)}`;
  return button(label, () => reporting(everySuspect(view).then((cases) => confirmMany(view, cases))), 'danger');
}

// Fetch the names before asking, so that a user who becomes a suspect meanwhile is not confirmed unseen.
async function everySuspect(view) {
  const byUser = new Map();
  for (let start = 0; start < view.page.total; start += LARGEST_PAGE) {
    const query = { q: view.page.q, start, count: Math.min(LARGEST_PAGE, view.page.total - start) };
    for (const row of (await view.ask(['suspects'], { query })).cases) byUser.set(row.user, row);
  }
  return [...byUser.values()];
}

// The tab of refusals: notices that a destination refuses, and messages that the service has refused.
import { refreshNow } from './address.js';
import { button, card, html, name, notice, quiet, reporting, table, tag, toast } from './dom.js';
import { clock, count, plural } from './format.js';
import { loadPage, pager } from './paging.js';
import { ask, Overtaken } from './question.js';
import { userLink } from './user.js';

const NO_LONGER_STUCK = 'That notice has been delivered or dropped meanwhile, so nothing was changed.';

const needs = (event, kind) => event.needs.some((need) => need.kind === kind);

export const refusals = {
  title: 'Refusals',
  holdsRows: true,
  badge(event) {
    if (needs(event, 'stuck')) return tag('stuck', 'warn');
    return event.refusals.length > 0 && tag(count(event.refusals.length), needs(event, 'refusals') ? 'warn' : '');
  },
  load: async (view) => ({ page: await loadPage(({ start, count: size }) => view.ask(['stuck-notices'], { query: { start, count: size } })) }),
  draw(view) {
    const cards = [view.page.total > 0 && stuckNotices(view), view.event.refusals.length > 0 && refusedMessages(view)].filter(Boolean);
    return cards.length ? cards : card('Refusals', notice('Nothing has been refused'));
  },
};

function refusedMessages({ event }) {
  const columns = [
    { name: 'when', heading: 'When', cell: (row) => clock(row.time) },
    { name: 'reason', heading: 'Reason', cell: (row) => tag(row.reason.replaceAll('_', ' '), 'warn') },
    { name: 'feed', heading: 'Feed', cell: (row) => (row.feed ? name(row.feed) : '–') },
    { name: 'times', heading: 'Count', cell: (row) => `×${count(row.count)}` },
    { name: 'cause', heading: 'Cause', cell: (row) => name(row.cause) },
  ];
  const advice = 'The latest ones. A refused detection is lost unless it is sent again. Send all of them, never a stretch picked from a score chart: under a new feed name, that can get an innocent user accused.';
  return card('Refusals', html('h2', {}, 'Refused messages'), html('p', { class: 'quiet' }, advice), table('refusals', columns, event.refusals, (row) => row.reason, { hold: false }));
}

function stuckNotices(view) {
  const actions = (row) => html('div', { class: 'actions' }, button('Retry', () => reporting(retry(view, row))), button('Drop', () => drop(view, row)));
  const columns = [
    { name: 'user', heading: 'User', cell: (row) => (row.user === null ? quiet('the event') : userLink(row.user)) },
    { name: 'kind', heading: 'Notice', cell: (row) => [`${row.type} to ${row.destination}`, row.waiting > 0 && quiet(`, and ${count(row.waiting)} behind it`)] },
    { name: 'when', heading: 'Tried', cell: (row) => quiet(`${plural(row.attempts, 'time')}, last at ${clock(row.tried)}`) },
    { name: 'cause', heading: 'Cause', cell: (row) => name(row.cause) },
    view.mayDecide && { name: 'decide', heading: html('span', { class: 'unseen' }, 'Actions'), cell: actions },
  ].filter(Boolean);
  const advice = html('p', { class: 'quiet' }, 'The destination refuses these. Each is tried again at least once a minute, and other users’ notices go on.');
  const rows = table('stuck', columns, view.page.stuck, (row) => `${row.destination} ${row.id}`, { hold: 'always' });
  return card('Stuck notices', html('h2', {}, 'Stuck notices'), advice, rows, pager(view.page));
}

async function change(view, action, { destination, id }) {
  const { changed } = await view.ask(['stuck-notices', action], { body: { destination, ids: [id] } });
  if (!changed.length) throw new Overtaken(NO_LONGER_STUCK);
}

const subject = (view, row) => row.user ?? view.event.event;

async function retry(view, row) {
  await change(view, 'retry', row);
  toast(`The ${row.type} notice of ${subject(view, row)} is being sent to ${row.destination} again.`);
  refreshNow();
}

function drop(view, row) {
  const act = () => change(view, 'drop', row).then(() => `The ${row.type} notice of ${subject(view, row)} is dropped.`);
  const effect = `It will never reach ${row.destination}, so do by hand what it would have done there. This user’s later notices go on.`;
  ask({ title: [`Drop the ${row.type} notice of `, name(subject(view, row)), '?'], effect, verb: 'Drop', style: 'danger', act });
}

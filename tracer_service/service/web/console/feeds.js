// The table of feeds.
import { go, here, linkWith } from './address.js';
import { html, name, notice, quiet, table, tag } from './dom.js';
import { feedPanel, loadFeed } from './feed.js';
import { ago, count } from './format.js';
import { filterBox, loadPage, pager } from './paging.js';
import { FILTERS, signalTags, stateLabel } from './signal.js';

// Each column is [key, heading, whether the first click sorts it descending, cell].
const COLUMNS = [
  ['feed', 'Feed', false, (row) => [html('a', { href: linkWith({ feed: row.feed }), title: row.feed }, name(row.feed)), row.same_as && html('small', { class: 'quiet', title: `The same restream as ${row.same_as}` }, 'same as ', name(row.same_as))]],
  ['state', 'On air', false, (row) => stateLabel(row)],
  ['signal', 'Signal', false, signalTags],
  ['nearness', 'Near a catch', true, nearness],
  ['catches', 'Traced', true, (row) => [html('span', { class: row.catches ? false : 'quiet' }, count(row.catches)), html('span', { class: 'on-phone quiet' }, ' traced')]],
  ['last_detection', 'Last seen', true, (row, view) => quiet(row.last_detection ? ago(view.now - row.last_detection) : '–')],
];

export const feeds = { title: 'Feeds', badge: (event) => tag(count(event.feeds)), load, draw };

function choice() {
  const { sort, order, show } = here();
  return { sort: COLUMNS.some(([key]) => key === sort) ? sort : 'state', descending: order === 'down', show: Object.hasOwn(FILTERS, show) ? show : '' };
}

async function load(view) {
  const page = await loadPage((query) => view.ask(['feed-table'], { query: { ...query, ...choice() } }));
  const opened = here().feed ?? (view.event.feeds === 1 ? page.feeds[0]?.feed : undefined);
  return { page, opened, ...(opened && (await loadFeed(view, opened))) };
}

function draw(view) {
  const { event, page, opened } = view;
  if (!event.feeds && !opened) {
    const topic = html('code', {}, `tracer/v1/${event.event}/detections/{feed}`);
    return html('section', { class: 'card' }, notice('No detections yet', html('p', {}, html('a', { href: linkWith({ view: 'sources' }) }, 'Add a pirate’s address'), ', or have a detector of your own publish to'), topic));
  }
  const rows = page.total
    ? table('feeds', COLUMNS.map((each) => column(view, each)), page.feeds, (row) => row.feed, { isCurrent: (row) => row.feed === opened })
    : html('p', { class: 'quiet' }, 'No feed matches.');
  const list = html('section', { class: 'card list', 'aria-label': 'Feeds' }, toolbar(event), rows, pager(page));
  return html('div', { id: 'feeds-tab', class: opened && event.feeds > 1 ? 'split' : false }, opened && feedPanel(view), list);
}

const sorting = (sort, descending) => ({ sort, order: descending && 'down', start: 0 });

function column(view, [key, label, downFirst, cell]) {
  const { sort, descending } = choice(), current = key === sort;
  const heading = html('a', { href: linkWith(sorting(key, current ? !descending : downFirst)) }, label);
  return { name: key, heading, sorted: current && (descending ? 'descending' : 'ascending'), cell: (row) => cell(row, view) };
}

function toolbar(event) {
  const { show, sort } = choice();
  const option = (value, label, chosen) => html('option', { value, 'data-key': value, selected: value === chosen }, label);
  const filters = Object.entries(FILTERS).map(([key, label]) => option(key, `${label} (${count(event.feed_counts[key] ?? 0)})`, show));
  const resort = ({ target }) => go(sorting(target.value, COLUMNS[target.selectedIndex][2]));
  return html(
    'div',
    { class: 'toolbar' },
    filterBox('Filter feeds'),
    html('select', { 'aria-label': 'Show', onchange: ({ target }) => go({ show: target.value, start: 0 }) }, option('', 'All feeds', show), filters),
    html('select', { 'aria-label': 'Sort', class: 'on-phone', onchange: resort }, COLUMNS.map(([key, label]) => option(key, `Sort: ${label}`, sort))),
  );
}

function nearness(row) {
  if (row.nearness === null) return html('span', { class: 'quiet', title: 'Nobody stands out yet' }, 'not yet');
  const label = 'The top score, as a share of the threshold';
  return html('span', { class: 'meter', title: label }, html('progress', { value: row.nearness, 'aria-label': label }), `${Math.floor(100 * row.nearness)}%`);
}

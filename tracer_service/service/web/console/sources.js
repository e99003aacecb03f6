// The tab of sources: the pirates' addresses that watchers read.
import { here, linkTo, refreshNow } from './address.js';
import { button, card, dot, html, name, notice, quiet, reporting, tag, toast } from './dom.js';
import { ago, count, plural, sentence } from './format.js';
import { filterBox, loadPage, pager } from './paging.js';
import { ask, field } from './question.js';
import { addRecording, recordings } from './recordings.js';
import { showTakedown } from './takedown.js';
import { userLink } from './user.js';
import { effectTag, stateTag } from './words.js';

const STATES = {
  unwatched: ['Waiting for a watcher', 'warn'],
  connecting: ['Connecting', ''],
  refused: ['Refused', 'bad'],
  searching: ['Looking for our programme', ''],
  'not-our-programme': ['Not our programme', ''],
  'no-mark': ['Our programme, but no mark', 'warn'],
  reading: ['Reading', 'good'],
  'cut-off': ['Source cut off', 'good'],
  'gone-dark': ['Gone dark', ''],
  stopped: ['No longer watched', ''],
};
const FRESH_PICTURE_SECONDS = 15;
const LIST_FILE = /\.(csv|tsv|txt|m3u8?|xlsx?|xlsb|ods|gz|zip)$/i, LARGEST_LIST = 2 ** 20;

// Cached pictures, by event and feed. One is fetched again only when the service has a newer one.
let pictures = new Map();
let shownView;

export const sources = {
  title: 'Sources',
  badge: (event) => tag(count(event.sources), event.needs.some((need) => need.kind === 'unwatched') ? 'warn' : ''),
  load,
  draw(view) {
    shownView = view;
    return [addresses(view), recordings(view)];
  },
};

// A file may be dropped anywhere on this tab. The browser would otherwise leave the console to show it.
addEventListener('dragover', (dragged) => dragged.dataTransfer.types.includes('Files') && dragged.preventDefault());
addEventListener('drop', (dropped) => {
  const { files } = dropped.dataTransfer, open = document.querySelector('#decision[open] input[type=file]');
  if (!files.length) return;
  dropped.preventDefault();
  if (files.length > 1) toast('Drop one file at a time.');
  else if (open) open.files = files;
  else if (here().view !== 'sources' || !mayAdd(shownView)) toast('An operator can drop a recording or a list on the Sources tab of an open event.');
  else (LIST_FILE.test(files[0].name) ? addSources : addRecording)(shownView, files);
});

const mayAdd = (view) => view?.mayDecide && !view.event.closed;

function addresses(view) {
  const { event, page } = view;
  const add = mayAdd(view) && html('div', { class: 'actions' }, button('Add a recording', () => addRecording(view)), button('Add addresses', () => addSources(view), 'primary'));
  if (!event.sources) return card('Sources', notice('No sources yet', html('p', {}, 'Paste the address of a pirate’s stream or page, and a watcher starts reading it. Or drop a list or a recording here.'), add));
  const list = html('ul', { id: 'sources', 'data-hold': true }, page.sources.map((source) => row(view, source)));
  return card('Sources', html('div', { class: 'toolbar' }, filterBox('Filter sources'), add), page.total ? list : html('p', { class: 'quiet' }, 'No source matches.'), pager(page));
}

const keyOf = (view, source) => `${view.event.event} ${source.feed}`;

async function load(view) {
  // The addresses of one restream are listed together, at the place of the first.
  const groups = new Map();
  for (const source of (await view.ask(['sources'])).sources) {
    const group = source.restream?.name ?? source.feed;
    groups.set(group, [...(groups.get(group) ?? []), source]);
  }
  const all = [...groups.values()].flat();
  const page = await loadPage(({ q = '', start, count: size }) => {
    const matching = all.filter((each) => `${each.feed} ${each.url ?? each.address} ${each.restream?.accounts.map((account) => account.user) ?? ''}`.toLowerCase().includes(q.trim().toLowerCase()));
    return { sources: matching.slice(start, start + size), total: matching.length };
  });
  const withPicture = async (source) => {
    const known = pictures.get(keyOf(view, source));
    return [keyOf(view, source), known?.time >= source.picture_time ? known : await view.ask(['sources', source.feed, 'picture']).catch(() => known)];
  };
  pictures = new Map(await Promise.all(page.sources.filter((each) => each.picture_time).map(withPicture)));
  return { page, recorded: await view.ask(['recordings']) };
}

function row(view, source) {
  const [label, tone] = STATES[source.state] ?? [source.state, ''], picture = pictures.get(keyOf(view, source));
  const title = source.restream ? html('a', { href: linkTo({ event: view.event.event, feed: source.feed }) }, name(source.feed)) : name(source.feed);
  const figures = source.state === 'reading' && `${Math.round(source.delay_seconds)} s behind · the mark reads in ${Math.round(100 * source.readable)}% of segments`;
  const facts = html(
    'div',
    { class: 'facts' },
    html('h2', {}, title),
    // Not a link, so that nobody opens a pirate's page from the console by accident.
    html('p', { class: 'quiet address' }, name(source.url ?? source.address)),
    html('p', { class: 'state' }, dot(tone), html('b', {}, label), ' ', quiet(figures || (source.cause && name(sentence(source.cause))))),
    source.restream && outcome(source.feed, source.restream),
  );
  const takedown = source.seen && button('Takedown notice', () => reporting(showTakedown(view, source.feed)));
  const actions = view.mayDecide && html('div', { class: 'actions' }, takedown, button('Remove', () => removeSource(view, source.feed)));
  return html('li', { 'data-key': source.feed }, html('div', { class: 'pictures' }, shown(view, picture)), facts, actions);
}

function outcome(feed, { name: first, feeds, traced, accounts, effect }) {
  const named = accounts.map(({ user, state }) => html('span', { class: 'account', 'data-key': user }, userLink(user), ' ', stateTag(state), ' '));
  const more = traced > accounts.length && quiet(`and ${count(traced - accounts.length)} more `);
  const group = first === feed ? `This restream is also on ${plural(feeds - 1, 'other feed')}.` : ['The same restream as ', name(first), '.'];
  return [traced > 0 && html('p', { class: 'outcome' }, 'Traced to ', named, more, effectTag(effect)), feeds > 1 && html('p', { class: 'quiet group' }, group)];
}

function shown(view, picture) {
  const age = picture && view.now - picture.time > FRESH_PICTURE_SECONDS ? `, ${ago(view.now - picture.time)}` : '';
  const figure = (caption, jpeg) =>
    html('figure', {}, jpeg ? html('img', { src: `data:image/jpeg;base64,${jpeg}`, alt: '' }) : html('div', {}, 'no picture'), html('figcaption', {}, caption));
  return [figure(`Pirate${age}`, picture?.pirate), figure('Original', picture?.original)];
}

async function inBase64(file) {
  if (file.size > LARGEST_LIST) throw new Error('The list is over 1 MiB. Keep only the channels that may show your programme');
  return btoa(Array.from(new Uint8Array(await file.arrayBuffer()), (byte) => String.fromCharCode(byte)).join(''));
}

// `dropped` is a FileList, if a file was dropped on the page.
function addSources(view, dropped) {
  const text = html('textarea', { name: 'text', rows: 6, spellcheck: 'false', placeholder: 'https://pirate.example/live/index.m3u8' });
  const file = html('input', { type: 'file', name: 'file' });
  if (dropped) file.files = dropped;
  const fields = [
    field('Addresses', text, 'Streams or web pages, one a line; a table; an M3U list; or a browser’s “Copy as cURL”.'),
    field('Or a file', file, 'A CSV file, a spreadsheet or a list, of at most 1 MiB.'),
    field('The page that plays them', html('input', { name: 'referer', autocomplete: 'off' }), 'Optional. It is sent as the Referer, which some servers demand.'),
    field([html('input', { type: 'checkbox', name: 'insecure' }), 'Accept a certificate that is not valid'], null, 'Someone on the network could then read the address and its password, or send other video.'),
  ];
  const act = async (typed) => {
    const referer = typed.referer.trim();
    const listed = { text: typed.text, file: typed.file.name ? await inBase64(typed.file) : undefined };
    const { sources: taken, refused, warnings } = await view.ask(['source-lists'], { body: { ...listed, headers: referer ? { Referer: referer } : {}, insecure: Boolean(typed.insecure) } });
    const added = taken.filter((each) => each.new).length, repeats = taken.filter((each) => !each.new).map((each) => each.feed);
    const told = `Added ${plural(added, 'source')}.${repeats.length ? ` Already watched: ${[...new Set(repeats)].slice(0, 5).join(', ')}.` : ''}${warnings.map((each) => ` ${sentence(each)}`).join('')}`;
    refreshNow();
    if (refused.length) throw new Error(`${told} ${refused.slice(0, 5).map(({ line, cause }) => `Line ${line}: ${cause}.`).join(' ')}${refused.length > 5 ? ` ${count(refused.length - 5)} more are refused` : ''}`);
    return told;
  };
  ask({ title: 'Add pirates’ addresses', fields, verb: 'Add', style: 'primary', act });
}

function removeSource(view, feed) {
  const act = () => view.ask(['sources', feed], { method: 'DELETE' }).then(() => `${feed} is no longer watched.`);
  ask({ title: ['Stop watching ', name(feed), '?'], effect: 'It stays in the report, with its scores and evidence, and you can add the address again.', verb: 'Remove', style: 'danger', act });
}

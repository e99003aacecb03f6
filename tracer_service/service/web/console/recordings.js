// Uploading recordings of pirates' streams, and the list of them on the Sources tab.
import { linkTo, refreshNow } from './address.js';
import { upload } from './api.js';
import { card, dot, html, name, quiet } from './dom.js';
import { clock, plural, sentence } from './format.js';
import { ask, field } from './question.js';

const STATES = {
  waiting: ['Waiting for a watcher', ''],
  reading: ['Reading', ''],
  tracing: ['Tracing', ''],
  traced: ['Traced', 'good'],
  'too-short': ['Too short', 'warn'],
  'no-match': ['Nobody traced', 'warn'],
  failed: ['Failed', 'bad'],
};
const SHOWN = 50;

const mebibytes = (bytes) => `${(bytes / 2 ** 20).toLocaleString('en', { maximumSignificantDigits: 3 })} MiB`;

export function recordings(view) {
  const all = view.recorded.recordings;
  if (!all.length) return false;
  const rows = html('ul', { id: 'recordings' }, all.slice(-SHOWN).reverse().map((each) => row(view, each)));
  return card('Recordings', html('h2', {}, 'Recordings'), rows, all.length > SHOWN && quiet(`The latest ${SHOWN} of ${all.length} are shown.`));
}

function row(view, recording) {
  const [label, tone] = STATES[recording.state] ?? [recording.state, ''];
  const hasFeed = ['traced', 'too-short', 'no-match'].includes(recording.state);
  const feed = hasFeed ? html('a', { href: linkTo({ event: view.event.event, feed: recording.feed }) }, name(recording.feed)) : name(recording.feed);
  return html(
    'li',
    { 'data-key': recording.id },
    html('p', {}, html('b', {}, feed), ' ', quiet(name(recording.name), ` · ${mebibytes(recording.size)} · ${plural(recording.segments_read, 'segment')} read · added ${clock(recording.added)}`)),
    html('p', {}, dot(tone), html('b', {}, label), ' ', recording.text && quiet(name(sentence(recording.text)))),
  );
}

// `dropped` is a FileList, if a file was dropped on the page.
export function addRecording(view, dropped) {
  const { largest, recordings: earlier } = view.recorded;
  const file = html('input', { type: 'file', name: 'file', required: true }), bar = html('progress', { max: 1, value: 0, hidden: true, 'aria-label': 'Uploaded' });
  if (dropped) file.files = dropped;
  const names = html('datalist', { id: 'recorded-feeds' }, [...new Set(earlier.map((each) => each.feed))].map((value) => html('option', { value })));
  const fields = [
    field('The video file', file, `At most ${mebibytes(largest)}. A download, a screen recording or a filmed screen.`),
    field('The pirate’s name', html('input', { name: 'feed', required: true, autocomplete: 'off', list: 'recorded-feeds' }), 'Clips with the same name add up. Choose it by where the clip came from, and never by a score chart.'),
    names,
    bar,
  ];
  const act = async (typed) => {
    if (typed.file.size > largest) throw new Error(`The file has ${mebibytes(typed.file.size)}, and the limit is ${mebibytes(largest)}. Read it with “tracer watch --once” instead.`);
    bar.hidden = false;
    const query = { feed: typed.feed.trim(), name: typed.file.name.slice(0, 120) };
    await upload(['events', view.event.event, 'recordings'], query, typed.file, (share) => (bar.value = share)).finally(() => (bar.hidden = true));
    refreshNow();
    return 'Uploaded. A watcher will now read it.';
  };
  const effect = view.event.settings.mode === 'enforce' && 'An account that it traces is disconnected.';
  ask({ title: 'Add a recording', effect, fields, verb: 'Upload', style: 'primary', act });
}

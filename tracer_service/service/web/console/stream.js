// The Stream tab: the origin's status, the edges that serve the event, the watchers, and drills.
import { call } from './api.js';
import { button, card, dot, html, name, quiet, table, tag } from './dom.js';
import { drill } from './drill.js';
import { ago, clock, count, plural, sentence } from './format.js';
import { endMatch } from './settings.js';

const KINDS = ['stalled', 'unmarked', 'variant-lost', 'edge-stale', 'no-edge', 'missing-key', 'drill-failed'];
const EDGE_TONES = { alive: 'good', down: 'bad', 'wrong-keys': 'bad' };

const troubles = (event) => event.needs.filter((need) => KINDS.includes(need.kind));

export const stream = {
  title: 'Stream',
  badge: (event) => troubles(event).length > 0 && tag(count(troubles(event).length), 'warn'),
  load: async (view) => ({ ...(await call(['edges'])), drilled: await view.ask(['drills']) }),
  draw: (view) => [origin(view), edges(view), watchers(view), drill(view)],
};

const line = (tone, ...text) => html('p', {}, dot(tone), text);
const need = (event, kind) => event.needs.find((each) => each.kind === kind);

function origin(view) {
  const { event } = view, { head, head_age_seconds: age } = event.stream;
  const end = view.mayDecide && !event.closed && button(event.ended ? 'The match is still on' : 'The match is over', () => endMatch(view));
  const title = html('div', { class: 'title' }, html('h2', {}, 'Origin'), end);
  if (head === null) return card('Origin', title, line('', 'No origin has published a segment yet.'));
  if (event.ended) return card('Origin', title, line('', `The match is over. Its last segment was ${count(head)}.`));
  return card('Origin', title, line(need(event, 'stalled') ? 'bad' : 'good', `The newest segment is ${count(head)}, published ${ago(age)}.`), marking(event));
}

function marking(event) {
  const { unmarked_since: since, unmarked_cause: cause } = event.stream;
  if (need(event, 'stalled')) return line('bad', 'No video is arriving. The origin or the encoder has stopped, or the match is over.');
  if (since) return line('bad', `Every viewer has had the same variant since ${clock(since)}. `, cause && name(sentence(cause)));
  return need(event, 'variant-lost') ? line('warn', 'The video is marked, but lacks a variant. ', name(sentence(cause))) : line('good', 'The video is marked.');
}

function watchers({ event }) {
  const trouble = need(event, 'missing-key') ?? need(event, 'unwatched');
  const running = event.watchers ? `${plural(event.watchers, 'watcher')} running.` : 'No watcher is running, so no source can be read.';
  return card('Watchers', html('h2', {}, 'Watchers'), line(trouble ? 'bad' : event.watchers ? 'good' : event.ended ? '' : 'warn', running, ' ', trouble?.text));
}

function edges(view) {
  const list = (edge) => {
    const served = edge.events[view.event.event];
    if (!served) return quiet('no viewers of this event');
    return served.stale ? tag('stale', 'warn') : served.list_age_seconds === null ? '–' : `fetched ${ago(served.list_age_seconds)}`;
  };
  const columns = [
    { name: 'feed', heading: 'Edge', cell: (edge) => name(edge.edge) },
    { name: 'state', heading: 'State', cell: (edge) => [dot(EDGE_TONES[edge.state] ?? ''), edge.state] },
    { name: 'cause', heading: 'Revocation list', cell: list },
  ];
  return card('Edges', html('h2', {}, 'Edges'), view.edges.length ? table('edges', columns, view.edges, (edge) => edge.edge) : quiet('No edge has reported yet.'));
}

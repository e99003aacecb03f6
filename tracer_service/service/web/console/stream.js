// The Stream tab: the origin's status, and the edges that serve the event.
import { call } from './api.js';
import { card, dot, html, name, quiet, table, tag } from './dom.js';
import { ago, clock, count, sentence } from './format.js';

const KINDS = ['stalled', 'unmarked', 'variant-lost', 'edge-stale', 'no-edge'];
const EDGE_TONES = { alive: 'good', down: 'bad', 'wrong-keys': 'bad' };

const troubles = (event) => event.needs.filter((need) => KINDS.includes(need.kind));

export const stream = {
  title: 'Stream',
  badge: (event) => troubles(event).length > 0 && tag(count(troubles(event).length), 'warn'),
  load: () => call(['edges']),
  draw: (view) => [origin(view), edges(view)],
};

function origin({ event }) {
  const { head, head_age_seconds: age, unmarked_since: since, unmarked_cause: cause } = event.stream;
  const line = (tone, ...text) => html('p', {}, dot(tone), text);
  if (head === null) return card('Origin', html('h2', {}, 'Origin'), line('', 'No origin has published a segment yet.'));
  const isStalled = event.needs.some((need) => need.kind === 'stalled');
  const isLacking = event.needs.some((need) => need.kind === 'variant-lost');
  return card(
    'Origin',
    html('h2', {}, 'Origin'),
    line(isStalled ? 'bad' : age === null ? '' : 'good', `The newest segment is ${count(head)}`, age === null ? '.' : `, published ${ago(age)}.`),
    since ? line('bad', `Every viewer has had the same variant since ${clock(since)}. `, cause && name(sentence(cause)))
      : isLacking ? line('warn', 'The video is marked, but lacks a variant. ', name(sentence(cause))) : line('good', 'The video is marked.'),
  );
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

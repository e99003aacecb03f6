// The page of one event.
import { drawChart } from './chart.js';
import { byId, dot, html, name, show, table, tag } from './dom.js';
import { ago, clock, count, odds, plural, score } from './format.js';
import { openUser, statusTag, userActions, userLink } from './users.js';

export const DISCONNECTS_SHOWN = 100;
const LEADERS_SHOWN = 8;
const LARGEST_GAP = 1000;

export const link = (event, feed) => `#${new URLSearchParams(feed ? { event, feed } : { event })}`;

export function showEvent(view) {
  const { event, feeds, feed } = view;
  byId('event-name').textContent = event.event;
  const state = event.closed ? tag('closed') : event.mode === 'observe' ? tag('observing', 'warn') : tag('enforcing', 'good');
  show(byId('event-tags'), state, tag(event.scheme), tag(`tuned for ${plural(event.max_colluders, 'colluder')}`));
  show(byId('warnings'), warnings(view).map((text) => html('p', {}, text)));
  show(byId('figures'), figures(view));
  show(byId('feeds'), feeds.map((each) => feedTab(view, each)));
  byId('no-feeds').hidden = feeds.length > 0;
  byId('feed').hidden = !feed;
  byId('detections-topic').textContent = `tracer/v1/${event.event}/detections/{feed}`;
  if (feed) showFeed(view);
  showSuspects(view);
  showDisconnects(view);
}

function silence(view, feed) {
  const seconds = view.now - (feed.last_detection ?? view.now);
  return { seconds, silent: seconds > Math.max(15, 5 * view.event.segment_seconds) };
}

// How the detector is out of step, or nothing.
function fault({ signal }) {
  const offset = signal?.offset && `${plural(Math.abs(signal.offset), 'segment')} ${signal.offset > 0 ? 'ahead' : 'behind'}`;
  return [offset, signal?.swapped && 'A and B swapped'].filter(Boolean).join(', ');
}

function signalWarning(event, feed) {
  if (feed.signal?.state === 'absent') return ' has no signal. It may show another channel or an unmarked stream; it is still being scored.';
  const remedy = event.revision > 1 ? 'The tracer corrects that; repair the detector all the same.' : 'Nobody can be caught until the detector is repaired.';
  return fault(feed) && ` is read out of step (${fault(feed)}). ${remedy}`;
}

function warnings({ event, feeds }) {
  const behind = feeds.filter((feed) => feed.backlog > 100);
  const stuck = event.closed ? [] : feeds.filter((feed) => feed.tainted_through - feed.segment > event.delay_segments + LARGEST_GAP);
  const undelivered = Object.entries(event.undelivered).filter(([, notices]) => notices > 0);
  return [
    ...(event.bound === 'proven' ? [] : [event.bound_note]),
    ...behind.map((feed) => [name(feed.feed), ` is ${plural(feed.backlog, 'detection')} behind${feed.owner ? '' : ', and no replica is tracing it'}.`]),
    ...stuck.map((feed) => [name(feed.feed), ` discards everything up to segment ${count(feed.tainted_through)}. If the stream is not there yet, publish the true head.`]),
    ...feeds.filter((feed) => !event.closed && signalWarning(event, feed)).map((feed) => [name(feed.feed), signalWarning(event, feed)]),
    ...undelivered.map(([destination, notices]) => `${plural(notices, 'notice')} not yet delivered to ${destination}.`),
  ];
}

function figures(view) {
  const { event, feeds } = view;
  const figure = (label, value, detail, tone = '') =>
    html('div', { class: 'card' }, html('dt', {}, label), html('dd', { class: tone }, value, html('small', {}, detail)));
  const silences = feeds.map((feed) => silence(view, feed));
  const quiet = silences.filter((each) => each.silent).length;
  const latest = feeds.length ? `last one ${ago(Math.min(...silences.map((each) => each.seconds)))}` : 'none so far';
  const [arrival, tone] = event.closed ? ['Ended', ''] : !feeds.length ? ['Waiting', ''] : quiet === feeds.length ? ['Silent', 'warn'] : ['Arriving', 'good'];
  const suspects = view.standings.filter((each) => each.suspected).length;
  return [
    figure('Detections', arrival, latest, tone),
    figure('Pirate feeds', count(feeds.length), quiet && !event.closed ? `${count(quiet)} silent` : `of at most ${count(event.max_feeds)}`),
    figure('Disconnected', count(event.disconnected), suspects ? `${count(suspects)} more suspected` : 'right now', event.disconnected ? 'bad' : ''),
    figure('Enrolled', count(event.enrolled), `of ${count(event.users)}`),
    figure('Risk to the innocent', odds(event), event.bound === 'proven' ? 'at most, for the whole event' : 'see the warning above'),
  ];
}

function feedTab(view, feed) {
  const tone = view.event.closed ? '' : silence(view, feed).silent ? 'warn' : 'good';
  const attributes = { href: link(view.event.event, feed.feed), 'aria-current': feed === view.feed && 'true' };
  const trouble = feed.signal?.state === 'absent' ? 'no signal' : fault(feed) && 'out of step';
  return html('a', attributes, dot(tone), name(feed.feed), Boolean(trouble) && tag(trouble, 'warn'), feed.accused.length > 0 && tag(`${count(feed.accused.length)} accused`, 'bad'));
}

function showFeed(view) {
  const { feed } = view;
  drawChart(byId('chart'), view.chart, (user) => openUser(view, user));
  byId('rescored').hidden = view.event.scheme !== 'universal' || !feed.accused.length;
  const counts = ['scored', 'tainted', 'erased', 'duplicates', 'conflicts', 'unused'].filter((kind) => feed[kind]);
  const signal = feed.signal ? [`signal ${feed.signal.state}`] : [];
  byId('feed-counts').textContent = [...counts.map((kind) => `${count(feed[kind])} ${kind}`), ...signal].join(' · ');
  const rows = feed.leaders.slice(0, LEADERS_SHOWN).map((leader) =>
    html('li', {}, userLink(view, leader.user), score(leader.score), html('progress', { max: feed.threshold, value: Math.max(leader.score, 0) })),
  );
  show(byId('leaders'), rows.length ? rows : html('li', { class: 'quiet' }, 'Nobody stands out yet.'));
}

function grounds(finding) {
  if (finding.feed === null) return ['–', '–', html('span', { class: 'quiet' }, 'none: by hand')];
  const strength = [html('b', {}, score(finding.score)), html('span', { class: 'quiet' }, ` against ${score(finding.threshold)}`)];
  return [name(finding.feed), count(finding.segment), strength];
}

function showSuspects(view) {
  const suspects = view.standings.filter((each) => each.suspected);
  byId('suspects-card').hidden = !suspects.length;
  const rows = suspects.map((each) => [userLink(view, each.user), ...grounds(each.finding), userActions(view, each)]);
  show(byId('suspects'), table(['User', 'Feed', 'Segment', 'Evidence', ''], rows));
}

function showDisconnects(view) {
  const standings = new Map(view.standings.map((each) => [each.user, each]));
  const rows = view.accusations.toReversed().filter((each) => standings.has(each.user)).map((each) => {
    const standing = standings.get(each.user);
    const status = standing.status === 'active' && !standing.suspected ? tag('reinstated', 'good') : statusTag(standing);
    return [clock(each.time), userLink(view, each.user), ...grounds(each), status, userActions(view, standing)];
  });
  const earlier = view.event.accusations - DISCONNECTS_SHOWN;
  show(
    byId('disconnects'),
    rows.length ? table(['When', 'User', 'Feed', 'Segment', 'Evidence', 'Now', ''], rows) : html('p', { class: 'quiet' }, 'Nobody has been disconnected.'),
    earlier > 0 && html('p', { class: 'quiet' }, `${count(earlier)} earlier ones are listed by “tracer accusations”.`),
  );
}

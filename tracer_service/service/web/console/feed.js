// The panel of one feed: its chart, the users it has traced, and the highest scores.
import { here, linkTo, linkWith } from './address.js';
import { chart } from './chart.js';
import { retire } from './decisions.js';
import { button, html, name, quiet, tag } from './dom.js';
import { clock, count, plural, score, sentence, timeZone } from './format.js';
import { signalWarning, stateLabel } from './signal.js';
import { userLink } from './user.js';
import { effectTag, stateTag } from './words.js';

const USERS_SHOWN = 5;
const LARGEST_GAP = 1000;
const COUNTS = ['scored', 'tainted', 'erased', 'duplicates', 'conflicts', 'unused'];

let charted = {};

export async function loadFeed(view, opened) {
  try {
    const feed = await view.ask(['feeds', opened], { query: { recent: true } });
    const progress = JSON.stringify([view.event.event, opened, feed.last_detection, feed.scored, feed.tainted, feed.erased, feed.accused]);
    if (progress !== charted.progress) charted = { progress, paths: await view.ask(['feeds', opened, 'paths']) };
    return { feed, paths: charted.paths };
  } catch (error) {
    if (error.status !== 404 && error.status !== 422) throw error;
    return { feedProblem: error.status === 404 ? 'This event has no feed of that name.' : error.message };
  }
}

export function feedPanel(view) {
  const { event, feed, opened } = view;
  const title = html(
    'div',
    { class: 'title' },
    html('h2', {}, name(opened)),
    feed && html('span', { class: 'state' }, feed.retired ? tag(`retired at ${clock(feed.retired)}`) : stateLabel(feed)),
    feed && !feed.retired && view.mayDecide && !event.closed && button('Retire', () => retire(view, feed)),
    here().feed && html('a', { id: 'close-feed', class: 'button', href: linkWith({ feed: '' }) }, 'Close'),
  );
  const body = feed ? details(view) : html('p', { class: 'problem' }, view.feedProblem);
  return html('section', { id: 'feed', class: 'card', 'data-key': opened, 'aria-label': 'The open feed' }, title, body);
}

function details(view) {
  const { event, feed } = view;
  const key = (kind, label) => html('li', {}, html('i', { class: `key ${kind}` }), label);
  const rescored = event.settings.scheme === 'universal' && feed.accused.length > 0;
  const why = 'After a catch, the other users are scored again. Their earlier scores may then turn out to have been over the threshold.';
  return [
    warnings(view).map((text) => html('p', { class: 'warning' }, text)),
    feed.signal?.state === 'absent' && !feed.retired && feed.state !== 'ended' && noSignalSteps(view),
    restream(view),
    chart(view.paths),
    html(
      'ul',
      { class: 'legend' },
      key('accused', 'traced'),
      key('leading', 'not traced'),
      key('boundary', 'threshold'),
      key('tainted', 'discarded after a catch'),
      rescored && html('li', { title: why }, 'past rescored at each catch'),
      html('li', {}, `times in ${timeZone()}`),
    ),
    html('div', { class: 'columns' }, accused(view), leaders(feed)),
    html('p', { class: 'quiet counts' }, COUNTS.filter((kind) => feed[kind]).map((kind) => `${count(feed[kind])} ${kind}`).join(' · ')),
  ];
}

function restream({ feed }) {
  const others = feed.same_restream.slice(0, USERS_SHOWN).map((each, at) => [at > 0 && ', ', html('a', { href: linkWith({ feed: each }) }, name(each))]);
  const more = feed.same_restream.length > USERS_SHOWN && ` and ${count(feed.same_restream.length - USERS_SHOWN)} more`;
  const effect = effectTag(feed.effect);
  return (others.length > 0 || effect) && html('p', { class: 'quiet restream' }, others.length > 0 && ['The same restream as ', others, more, '. '], effect);
}

function noSignalSteps({ event, feed }) {
  const picture = event.sources > 0 && [' ', html('a', { href: linkTo({ event: event.event, view: 'sources', q: feed.feed }) }, 'See its picture'), '.'];
  const steps = [
    ['Check that it shows this event, and not another channel.', picture],
    ['Check that your own stream is marked, with ', html('code', {}, 'tracer check-stream'), '.'],
    'Try the detector on a recording of an account that you know.',
    'If all is well, leave it running: a very large coalition looks the same at first.',
  ];
  return html('ol', { class: 'steps' }, steps.map((step) => html('li', {}, step)));
}

function warnings({ event, feed }) {
  if (feed.state === 'ended' || feed.retired) return [];
  const stuck = feed.tainted_through - feed.segment > event.settings.delay_segments + LARGEST_GAP;
  return [
    feed.why_unscored && `Nothing is being scored. ${sentence(feed.why_unscored)}`,
    signalWarning(feed, event.settings.revision > 1),
    feed.backlog > 100 && `This feed is ${plural(feed.backlog, 'detection')} behind${feed.owner ? '' : ', and no replica is tracing it'}.`,
    stuck && `This feed discards everything up to segment ${count(feed.tainted_through)}. If the stream has not reached that segment, publish the correct head.`,
  ].filter(Boolean);
}

function accused({ event, feed }) {
  const rows = feed.accused.slice(-USERS_SHOWN).toReversed().map((user) => html('li', { 'data-key': user }, userLink(user), stateTag(feed.states[user])));
  const all = html('a', { href: linkTo({ event: event.event, view: 'disconnects', of: feed.feed }) }, 'Its disconnects');
  return html(
    'div',
    {},
    html('h3', {}, `Traced (${count(feed.catches)})`),
    html('ul', { id: 'accused', 'data-hold': true }, feed.catches ? [rows, html('li', {}, all)] : html('li', {}, quiet('Nobody yet.'))),
  );
}

function leaders(feed) {
  const rows = feed.leaders.slice(0, USERS_SHOWN).map(({ user, score: value }) =>
    html('li', { 'data-key': user }, userLink(user), quiet(`${score(value)} of ${score(feed.threshold)}`)),
  );
  const heading = html('h3', { title: 'Some innocent users always lead by chance.' }, 'Top scores, not traced');
  return html('div', {}, heading, html('ol', { id: 'leaders', 'data-hold': true }, rows.length ? rows : html('li', {}, quiet('Nobody stands out yet.'))));
}

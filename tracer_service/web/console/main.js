// Signing in, and keeping the page current.
import { call, token } from './api.js';
import { byId, dot, html, show } from './dom.js';
import { DISCONNECTS_SHOWN, link, showEvent } from './event.js';
import { clock, count, plural } from './format.js';
import { openUser } from './users.js';

const REFRESH_MS = 1000;
const PEERS = { redis: 'Store', mqtt: 'Broker', ingest: 'Ingest' };

let view, lastHeard, timer;
let round = 0;

async function refresh() {
  clearTimeout(timer);
  if (!token.get()) return showSignIn();
  const mine = ++round, began = performance.now();
  let service;
  try {
    service = await call(['service']);
    const { events } = await call(['events']);
    const loaded = await load(service, events);
    if (mine !== round) return;
    [view, lastHeard] = [loaded, Date.now()];
    showConsole(service, events);
  } catch (error) {
    if (mine !== round) return;
    if (error.status === 401) return showSignIn('That token is not valid.');
    if (error.status === 403) return showSignIn('The edge token cannot open the console.');
    // A 404 is an event that was deleted between two calls.
    if (error.status !== 404) showOutage(service, error);
  }
  // A long event takes longer to chart; the console must not be what slows the service down.
  if (!document.hidden) timer = setTimeout(refresh, Math.max(REFRESH_MS, Math.min(2 * (performance.now() - began), 5000)));
}

async function load(service, events) {
  const asked = new URLSearchParams(location.hash.slice(1));
  const event = events.find((each) => each.event === asked.get('event')) ?? events.findLast((each) => !each.closed) ?? events.at(-1);
  if (!event) return null;
  // Pinned, so that a newly created event does not take the page from under the operator.
  if (asked.get('event') !== event.event) history.replaceState(null, '', link(event.event));
  const base = ['events', event.event];
  const [{ feeds }, { accusations }, { users: standings }] = await Promise.all([
    call([...base, 'feeds']),
    call([...base, 'accusations'], { query: `?start=${Math.max(event.accusations - DISCONNECTS_SHOWN, 0)}` }),
    call([...base, 'standings']),
  ]);
  const feed = feeds.find((each) => each.feed === asked.get('feed')) ?? feeds[0];
  const progress = feed && JSON.stringify([event.commitment, feed.feed, feed.scored, feed.tainted, feed.erased, feed.accused]);
  const unchartable = (error) => (error.status === 422 ? null : Promise.reject(error));
  const chart = feed && (progress === view?.progress ? view.chart : await call([...base, 'feeds', feed.feed, 'paths']).catch(unchartable));
  return { event, feeds, feed, accusations, standings, chart, progress, now: service.time, isAdmin: service.role === 'admin', refresh };
}

function trouble({ checks, causes }) {
  const down = Object.keys(PEERS).filter((peer) => !checks[peer]);
  if (!down.length) return '';
  const harm = checks.redis && checks.ingest ? 'Disconnects are not being announced' : 'Detections are not being traced';
  return `${harm}. ${down.map((peer) => `${PEERS[peer]}: ${causes[peer] ?? 'no answer'}.`).join(' ')}`;
}

function showConsole(service, events) {
  showFrame(service, trouble(service), false);
  show(byId('events'), events.toReversed().map(eventLink));
  byId('no-events').hidden = Boolean(view);
  byId('event').hidden = !view;
  document.title = view ? `${view.event.event} · tracer` : 'tracer';
  if (view) showEvent(view);
}

function eventLink(event) {
  const summary = `${plural(event.feeds.length, 'feed')} · ${count(event.disconnected)} disconnected`;
  const attributes = { href: link(event.event), 'aria-current': event.event === view.event.event && 'page' };
  return html('a', attributes, dot(event.closed ? '' : 'good'), event.event, html('small', {}, event.closed ? 'closed' : summary));
}

function showOutage(service, error) {
  const since = lastHeard ? ` What you see is from ${clock(lastHeard)}.` : '';
  showFrame(service, `Disconnected. ${error.message.replace(/\.?$/, '.')}${since} Trying again…`, true);
}

function showFrame(service, outage, stale) {
  byId('sign-in').hidden = true;
  byId('console').hidden = false;
  byId('console').classList.toggle('stale', stale);
  byId('outage').hidden = !outage;
  show(byId('outage'), outage && html('span', {}, outage));
  if (service) byId('role').textContent = service.role;
  const light = ([peer, label]) => {
    const up = service?.checks[peer];
    return html('li', {}, dot(!service ? '' : up ? 'good' : 'bad'), service && !up ? `${label} down` : label);
  };
  show(byId('health'), Object.entries(PEERS).map(light));
}

function showSignIn(problem = '') {
  round++;
  token.forget();
  view = lastHeard = undefined;
  for (const dialog of document.querySelectorAll('dialog')) dialog.close();
  byId('console').hidden = byId('event').hidden = true;
  byId('events').replaceChildren();
  byId('sign-in').hidden = false;
  byId('sign-in-problem').textContent = problem;
  byId('token').focus();
}

function signIn(offered) {
  if (!/^[!-~]+$/.test(offered)) return showSignIn('That token is not valid.');
  token.set(offered);
  refresh();
}

// A link may carry the token in its fragment, which is never sent to a server. It leaves the address at once.
function follow() {
  const offered = new URLSearchParams(location.hash.slice(1)).get('token');
  if (!offered) return refresh();
  history.replaceState(null, '', location.pathname);
  signIn(offered);
}

function onSubmit(form, handle) {
  byId(form).addEventListener('submit', (submitted) => {
    submitted.preventDefault();
    handle();
  });
}

onSubmit('sign-in', () => {
  signIn(byId('token').value.trim());
  byId('token').value = '';
});
onSubmit('look-up', () => openUser(view, byId('user-id').value));
byId('sign-out').addEventListener('click', () => {
  clearTimeout(timer);
  showSignIn();
});
addEventListener('hashchange', follow);
addEventListener('resize', () => view && showEvent(view));
document.addEventListener('visibilitychange', () => !document.hidden && token.get() && refresh());
follow();

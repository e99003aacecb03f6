// Signing in, and keeping the page current.
import { amend, here } from './address.js';
import { ApiError, call, token } from './api.js';
import { byId, reporting, show, showWaiting } from './dom.js';
import { downloadActivity } from './downloads.js';
import { eventPage, loadEvent, noEvents, noSuchEvent } from './event.js';
import { showFrame, showOutage } from './frame.js';
import { holdingRows } from './holding.js';
import './keys.js';
import { followSearch } from './search.js';
import { followUser } from './user.js';

const REFRESH_MS = 1000;

let lastHeard, timer, placeShown;
let round = 0;

async function refresh() {
  clearTimeout(timer);
  const mine = ++round, began = performance.now();
  let service;
  try {
    service = await call(['service']);
    if (['edge', 'watcher'].includes(service.role)) throw new ApiError(403, `The ${service.role} token cannot open the console.`);
    const overview = await call(['overview']);
    if (mine !== round) return;
    // Put the default event in the URL, so that the page does not switch when a newer event is created.
    if (!here().event) amend({ event: (overview.events.findLast((each) => !each.closed) ?? overview.events.at(-1))?.event });
    const place = location.hash;
    const view = here().event && (await loadEvent(service));
    if (mine !== round) return;
    lastHeard = Date.now();
    holdingRows(place, () => {
      // The overview of all events is older than the open event's own.
      showFrame(service, { ...overview, events: overview.events.map((each) => (each.event === view?.event?.event ? view.event : each)) });
      showPage(view && { ...view, hasServiceTrouble: overview.needs.length > 0 || !byId('outage').hidden });
    });
  } catch (error) {
    if (mine !== round) return;
    if (error.status === 401) return showSignIn(token.get() ? 'That token is not valid.' : '');
    if (error.status === 403) return showSignIn(service || !token.get() ? error.message : 'The edge token cannot open the console.');
    if (!token.get() && !lastHeard) return showSignIn(error.message);
    showOutage(service, error, lastHeard);
  }
  showWaiting('page', false);
  // Refresh less often when replies are slow, as they are for a long event, so that the console does not overload the
  // service.
  if (!document.hidden) timer = setTimeout(refresh, Math.max(REFRESH_MS, Math.min(2 * (performance.now() - began), 5000)));
}

function showPage(view) {
  const { event, view: tab, feed, start, show: filter } = here();
  show(byId('page'), view ? eventPage(view) : event ? noSuchEvent(event) : noEvents());
  const waiting = view?.event?.needs.length ? `(${view.event.needs.length}) ` : '';
  document.title = view ? `${waiting}${event} · tracer` : 'tracer';
  byId('search').hidden = !view;
  const place = JSON.stringify([event, tab, feed, start, filter]);
  if (place !== placeShown) scrollToWhatChanged(feed, start, filter);
  placeShown = place;
  followUser(view);
  followSearch(view);
}

function scrollToWhatChanged(feed, start, filter) {
  if (feed) return byId('chart')?.scrollIntoView({ block: 'nearest' });
  const list = filter && document.querySelector('#page .list');
  if (list && list.getBoundingClientRect().top > innerHeight / 2) return list.scrollIntoView();
  const top = start ? document.querySelector('#page .list') : document.body;
  if (top?.getBoundingClientRect().top < 0) top.scrollIntoView();
}

function showSignIn(problem = '') {
  round++;
  showWaiting('page', false);
  clearTimeout(timer);
  token.forget();
  lastHeard = undefined;
  followUser(null);
  followSearch(null);
  for (const dialog of document.querySelectorAll('dialog')) dialog.close();
  byId('console').hidden = true;
  for (const id of ['events', 'page']) byId(id).replaceChildren();
  byId('sign-in').hidden = false;
  byId('sign-in-problem').textContent = problem;
  byId('token').focus();
}

function signIn(offered) {
  if (!/^[!-~]+$/.test(offered)) return showSignIn('That token is not valid.');
  token.set(offered);
  refresh();
}

// A link may carry the token in its fragment, which browsers never send to a server. Remove it from the URL at once.
function follow() {
  const offered = here().token;
  showWaiting('page', true);
  if (!offered) return refresh();
  amend({ token: '' });
  signIn(offered);
}

byId('sign-in').onsubmit = (submitted) => {
  submitted.preventDefault();
  signIn(byId('token').value.trim());
  byId('token').value = '';
};
byId('sign-out').onclick = () => showSignIn();
byId('activity').onclick = () => reporting(downloadActivity());
byId('skip').onclick = () => byId('page').focus();
addEventListener('hashchange', follow);
addEventListener('refresh', refresh);
document.addEventListener('visibilitychange', () => !document.hidden && !byId('console').hidden && refresh());
follow();

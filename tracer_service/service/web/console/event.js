// The page of one event: its title, its tabs, and what needs a person.
import { here, linkTo } from './address.js';
import { call } from './api.js';
import { bans } from './bans.js';
import { disconnects, suspects } from './cases.js';
import { button, html, name, notice, reporting, tag } from './dom.js';
import { askForReport } from './downloads.js';
import { feeds } from './feeds.js';
import { ago, count, odds, plural } from './format.js';
import { needs } from './needs.js';
import { refusals } from './refusals.js';
import { changeEvent, mayChange } from './settings.js';
import { changeSharing } from './sharing.js';
import { sources } from './sources.js';
import { stream } from './stream.js';

// A tab is { title, badge(event), load(view), draw(view), holdsRows }.
const TABS = { '': feeds, suspects, disconnects, refusals, sources, stream, bans };

// Returns null if there is no such event.
export async function loadEvent(service) {
  const place = here(), tab = Object.hasOwn(TABS, place.view ?? '') ? TABS[place.view ?? ''] : feeds;
  if (!/^[a-z\d][\w.-]*$/i.test(place.event)) return null;
  const ask = (parts, options) => call(['events', place.event, ...parts], options);
  try {
    const view = { event: await ask(['overview']), tab, ask, now: service.time, isAdmin: service.role === 'admin', mayDecide: service.role !== 'read-only' };
    return { ...view, ...(await tab.load(view)) };
  } catch (error) {
    if (error.status === 404) return null;
    throw error;
  }
}

export const noEvents = () =>
  notice('No events yet', html('p', {}, 'Create one, and it will appear here.'), html('code', {}, 'tracer events create final --users 1M'));

export const noSuchEvent = (event) =>
  notice(['There is no event “', name(event), '”'], html('p', {}, 'It may have been deleted, or the link is mistyped. Choose one from the list.'));

export function eventPage(view) {
  const { event, tab } = view, { mode, scheme } = event.settings;
  const state = event.closed ? tag('closed') : [event.ended && tag('match over'), mode === 'observe' ? tag('observing', 'warn') : tag('enforcing', 'good')];
  const settings = mayChange(view) && [button('Shared links', () => reporting(changeSharing(view))), button('Settings', () => changeEvent(view))];
  const tabLink = ([key, each]) =>
    html('a', { href: linkTo({ event: event.event, view: key }), 'aria-current': each === tab && 'page' }, each.title, each.badge(event));
  return html(
    'div',
    { id: 'event', 'data-key': event.event, class: tab === feeds && here().feed ? 'on-a-feed' : false },
    html('div', { class: 'title' }, html('h1', {}, event.event), state, tag(scheme), html('div', { class: 'actions' }, button('Report', () => askForReport(view)), settings)),
    html('nav', { id: 'tabs', 'aria-label': 'This event' }, Object.entries(TABS).map(tabLink)),
    needs(view),
    tab === feeds && figures(view),
    tab.draw(view),
  );
}

function figures({ event, now }) {
  const figure = (label, value, detail, tone = false) =>
    html('div', { class: 'card' }, html('dt', {}, label), html('dd', { class: tone }, value, html('small', {}, detail)));
  const onAir = event.feed_counts['on-air'] ?? 0, { max_feeds: room, users } = event.settings;
  const [arrival, tone] = onAir ? ['Arriving', 'good'] : event.ended ? ['Ended'] : !event.feeds ? ['Waiting'] : ['Silent', 'warn'];
  return html(
    'dl',
    { id: 'figures' },
    figure('Detections', arrival, event.last_detection ? `last one ${ago(now - event.last_detection)}` : 'none so far', tone),
    figure('Feeds on air', count(onAir), `of ${count(event.feeds)}; at most ${count(room)}`),
    figure('Disconnected', count(event.disconnected), event.suspects ? `and ${plural(event.suspects, 'suspect')}` : 'right now', event.disconnected > 0 && 'bad'),
    figure('Enrolled', count(event.enrolled), `of ${count(users)}`),
    figure('Risk to the innocent', odds(event), event.bound === 'proven' ? 'at most, in the whole event' : event.bound_note, event.bound !== 'proven' && 'warn'),
  );
}

// The parts shown on every page: connection status, the outage banner and the list of events.
import { here, linkTo } from './address.js';
import { token } from './api.js';
import { byId, dot, html, show, tag, withCode } from './dom.js';
import { clock, count, plural, sentence } from './format.js';

const PEERS = { redis: 'Store', mqtt: 'Broker', ingest: 'Ingest' };

export function showFrame(service, { events, needs }) {
  showConnections(service, trouble(service), false);
  const rank = (event) => (event.closed ? 2 : event.needs.length ? 0 : 1);
  show(byId('events'), events.toReversed().sort((a, b) => rank(a) - rank(b)).map(eventLink));
  show(byId('strays'), needs.map((need) => html('p', {}, html('b', {}, need.text), ' ', withCode(need.advice))));
}

export function showOutage(service, error, lastHeard) {
  const since = lastHeard ? ` What you see is from ${clock(lastHeard)}.` : '';
  showConnections(service, `Out of date. ${sentence(error.message)}${since} Trying again…`, true);
}

function trouble({ checks, causes }) {
  const down = Object.keys(PEERS).filter((peer) => !checks[peer]);
  if (!down.length) return '';
  const harm = checks.redis && checks.ingest ? 'Disconnects are not being announced' : 'Detections are not being traced';
  return `${harm}. ${down.map((peer) => `${PEERS[peer]}: ${causes[peer] ?? 'no answer'}.`).join(' ')}`;
}

function eventLink({ event, closed, ended, feeds, disconnected, suspects, needs }) {
  const counts = suspects ? `${plural(suspects, 'suspect')} waiting` : `${plural(feeds, 'feed')} · ${count(disconnected)} cut off`;
  return html(
    'a',
    { href: linkTo({ event }), 'data-key': event, 'aria-current': event === here().event && 'page' },
    dot(needs.length ? 'warn' : ended ? '' : 'good'),
    html('span', {}, event),
    needs.length > 0 && html('span', { title: needs.map((need) => need.text).join('\n') }, tag(`${needs.length} to do`, 'warn')),
    html('small', {}, closed && !suspects ? 'closed' : ended && !suspects ? `over · ${count(disconnected)} cut off` : counts),
  );
}

function showConnections(service, outage, stale) {
  byId('sign-in').hidden = true;
  byId('console').hidden = false;
  byId('console').classList.toggle('stale', stale);
  for (const banner of document.querySelectorAll('.outage')) {
    banner.hidden = !outage;
    show(banner, outage);
  }
  if (service) {
    byId('role').textContent = service.name.startsWith('(') ? service.role : `${service.name} · ${service.role}`;
    byId('activity').hidden = service.role !== 'admin';
  }
  // A sign-in proxy has its own way to sign out.
  byId('sign-out').hidden = !token.get();
  const light = ([peer, label]) => {
    const up = service?.checks[peer];
    return html('li', { title: label }, dot(!service ? '' : up ? 'good' : 'bad'), html('span', {}, service && !up ? `${label} down` : label));
  };
  show(byId('health'), Object.entries(PEERS).map(light));
}

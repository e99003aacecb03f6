// What needs a person, on every tab of an event.

import { here, linkTo } from './address.js';
import { button, html, quiet, withCode } from './dom.js';
import { changeEvent, mayChange } from './settings.js';

const LINK_LABELS = { suspects: 'Review', refusals: 'See why', stuck: 'See them' };

export function needs(view) {
  const { event, tab } = view;
  const nothing = `Nothing ${view.hasServiceTrouble ? 'else ' : ''}needs you right now.`, tone = view.hasServiceTrouble ? 'calm quiet' : 'calm';
  const calm = event.ended && !event.closed ? `${nothing} The match is over, and takes recordings until it is closed.` : nothing;
  // Above rows with buttons, this has a fixed height, so that a new problem cannot move a row under the pointer.
  if (tab.holdsRows) {
    const all = html('a', { href: linkTo({ event: event.event }) }, html('b', {}, `Needs you now (${event.needs.length}): `), event.needs.map((need) => need.text).join(' '));
    return html('p', { id: 'needs', class: `card brief ${event.needs.length ? 'attention' : tone}` }, event.needs.length ? all : html('span', {}, calm));
  }
  if (!event.needs.length) return html('p', { id: 'needs', class: `card ${tone}` }, calm);
  return html('section', { id: 'needs', class: 'card attention' }, html('h2', {}, 'Needs you now'), html('ul', {}, event.needs.map((need) => row(view, need))));
}

function row(view, { kind, alert, text, advice, place }) {
  const action = Object.keys(place).length && !(place.view && place.view === here().view)
    ? html('a', { class: `button ${kind === 'suspects' ? 'primary' : ''}`, href: linkTo({ event: view.event.event, ...place }) }, LINK_LABELS[kind] ?? 'Show')
    : kind === 'capacity' && mayChange(view) && button('Grow', () => changeEvent(view));
  const runbook = html('small', { title: 'The name of the alert, and of its entry in docs/operating/operations.md' }, `Runbook: ${alert}`);
  return html('li', { 'data-key': alert }, html('p', {}, html('b', {}, text), ' ', quiet(withCode(advice), ' ', runbook)), action);
}

// Keeping a list's rows in place while the operator may be about to press one.
// A list with data-hold is held while the mouse is over it. A finger gives no such warning, so on a touch screen
// a list with data-hold="always" is held all the time.
import { refreshNow } from './address.js';

let byTouch = matchMedia('(hover: none)').matches;
let drawnFor, released, outdated;

for (const type of ['pointerdown', 'pointermove']) addEventListener(type, ({ pointerType }) => (byTouch = pointerType !== 'mouse'));

// Rows move freely in the first drawing after the operator has changed the view, or has called `releaseRows`.
// `place` is the address that the rows were loaded for, which the operator may have changed meanwhile.
export function holdingRows(place, draw) {
  released ||= drawnFor !== place;
  outdated = false;
  draw();
  [drawnFor, released] = [place, false];
  document.getElementById('held').hidden = !outdated;
}

export function releaseRows() {
  released = true;
  refreshNow();
}

export function isHeld(list) {
  if (released || !list.hasAttribute('data-hold')) return false;
  return byTouch ? list.dataset.hold === 'always' : (list.closest('table') ?? list).matches(':hover');
}

// The rows to show in a held list. One that is no longer wanted stays, inert. A new one is added only at the end.
export function heldOrder(shown, wanted) {
  const keyOf = (row) => row.dataset.key, fresh = new Map(wanted.map((row) => [keyOf(row), row]));
  const known = new Set(shown.map(keyOf)), lastKnown = wanted.findLastIndex((row) => known.has(keyOf(row)));
  const added = wanted.slice(lastKnown + 1).slice(0, Math.max(2 * wanted.length - shown.length, 0));
  const rows = [...shown.map((row) => fresh.get(keyOf(row)) ?? Object.assign(row, { inert: true })), ...added];
  outdated ||= rows.length !== wanted.length || rows.some((row, at) => row !== wanted[at]);
  return rows;
}

document.getElementById('held').onclick = releaseRows;

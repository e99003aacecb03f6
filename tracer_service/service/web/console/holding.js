// Stops a list's rows from moving while the operator may be about to click one. A list with data-hold is held while the
// mouse is over it. Touch screens have no hover, so there a list with data-hold="always" is held all the time.
import { refreshNow } from './address.js';

let byTouch = matchMedia('(hover: none)').matches;
let drawnFor, released, outdated;

for (const type of ['pointerdown', 'pointermove']) addEventListener(type, ({ pointerType }) => (byTouch = pointerType !== 'mouse'));

// Rows may move in the first redraw after the view changes, or after `releaseRows`. `place` is the URL fragment for
// which the rows were loaded; the operator may have navigated since.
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

// Returns the rows to show in a held list. A removed row stays but is inert, and new rows are added only at the end.
export function heldOrder(shown, wanted) {
  const keyOf = (row) => row.dataset.key, fresh = new Map(wanted.map((row) => [keyOf(row), row]));
  const known = new Set(shown.map(keyOf)), lastKnown = wanted.findLastIndex((row) => known.has(keyOf(row)));
  const added = wanted.slice(lastKnown + 1).slice(0, Math.max(2 * wanted.length - shown.length, 0));
  const rows = [...shown.map((row) => fresh.get(keyOf(row)) ?? Object.assign(row, { inert: true })), ...added];
  outdated ||= rows.length !== wanted.length || rows.some((row, at) => row !== wanted[at]);
  return rows;
}

document.getElementById('held').onclick = releaseRows;

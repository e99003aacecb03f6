// A feed's state and signal in words.
import { dot, quiet, tag } from './dom.js';
import { plural } from './format.js';

export const FILTERS = {
  'on-air': 'On air',
  silent: 'Silent',
  'went-silent': 'Silent for no known reason',
  ended: 'Ended',
  retired: 'Retired',
  'no-signal': 'No signal',
  'out-of-step': 'Out of step',
  backlog: 'Backlog',
  'far-from-head': 'Behind the head',
  'only-discards': 'Scores nothing',
  'no-owner': 'Not traced',
};

export const stateLabel = ({ state, effect }) => [dot(state === 'on-air' ? 'good' : ''), state === 'silent' && effect === 'cut-off' ? 'cut off' : FILTERS[state].toLowerCase()];

export function signalTags({ troubles, signal }) {
  return troubles.length ? troubles.map((each) => tag(each === 'went-silent' ? 'unexplained' : FILTERS[each].toLowerCase(), 'warn')) : quiet(signal?.state ?? '–');
}

export function signalWarning({ signal }, corrects) {
  if (signal?.state === 'absent') return 'This feed has no signal. It may show another channel or an unmarked stream; it is still being scored.';
  const offset = signal?.offset && `${plural(Math.abs(signal.offset), 'segment')} ${signal.offset > 0 ? 'ahead' : 'behind'}`;
  const fault = [offset, signal?.swapped && 'variants swapped'].filter(Boolean).join(', ');
  const remedy = corrects ? 'The service corrects that; you should still repair the detector.' : 'Nobody can be caught until the detector is repaired.';
  return fault && `This feed is read out of step (${fault}). ${remedy}`;
}

// Numbers and times in words.

export const count = (value) => value.toLocaleString('en');
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? '' : 's'}`;
export const score = (value) => (value <= -1e29 ? 'ruled out' : value.toFixed(1));

export function clock(time) {
  const moment = new Date(time);
  const today = moment.toDateString() === new Date().toDateString();
  return today ? moment.toLocaleTimeString() : moment.toLocaleString();
}

export function ago(seconds) {
  if (seconds < 2) return 'just now';
  if (seconds < 120) return `${Math.round(seconds)} s ago`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min ago`;
  return `${Math.round(seconds / 3600)} h ago`;
}

// What a crossing is worth: the bound on any innocent user of the event ever being accused.
export function odds(event) {
  if (event.bound === 'none') return 'no proven bound';
  const against = 1 / event.epsilon;
  return `1 in ${against < 1e9 ? count(Math.floor(against + 1e-6)) : against.toExponential(0)}`;
}

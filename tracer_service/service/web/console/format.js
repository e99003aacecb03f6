// Formatting numbers and times.

export const count = (value) => value.toLocaleString('en');
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? '' : 's'}`;
export const score = (value) => (value <= -1e29 ? 'ruled out' : value.toFixed(1));

export const networks = (sharing) => `${plural(sharing.networks, 'network')} in a minute, over the limit of ${count(sharing.max_networks)}`;

export const timeOfDay = (time) => new Date(time).toLocaleTimeString('en-GB');

export const timeZone = (time = Date.now()) =>
  new Intl.DateTimeFormat('en-GB', { timeZoneName: 'short' }).formatToParts(new Date(time)).find((part) => part.type === 'timeZoneName').value;

export function clock(time) {
  const moment = new Date(time);
  const today = moment.toDateString() === new Date().toDateString();
  const day = today ? '' : `${moment.toLocaleDateString('en-GB', { dateStyle: 'medium' })} `;
  return `${day}${timeOfDay(moment)} ${timeZone(moment)}`;
}

export function ago(seconds) {
  if (seconds < 2) return 'just now';
  if (seconds < 120) return `${Math.round(seconds)} s ago`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min ago`;
  if (seconds < 172_800) return `${Math.round(seconds / 3600)} h ago`;
  return `${Math.round(seconds / 86_400)} days ago`;
}

// The limit on the chance that the event ever accuses an innocent user, as "1 in N".
export function odds(event) {
  if (event.bound === 'none') return 'no proven bound';
  const against = 1 / event.settings.epsilon;
  return `1 in ${against < 1e9 ? count(Math.floor(against + 1e-6)) : against.toExponential(0)}`;
}

export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1).replace(/\.?$/, '.')}`;

// Parses numbers such as 100,000, 1.5M or 20k. Other text is returned unchanged, so that the service reports the error.
export function typedNumber(text) {
  const [, digits, unit] = /^(\d+(?:\.\d+)?)([km]?)$/i.exec(text.trim().replace(/[,_ ](?=\d{3}(\D|$))/g, '')) ?? [];
  return digits && (unit || !digits.includes('.')) ? Number(`${digits}e${{ k: 3, m: 6 }[unit.toLowerCase()] ?? 0}`) : text;
}

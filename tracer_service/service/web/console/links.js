// The link, token or revocation id that was last pasted into the search, and whether it still plays. It is kept only in
// memory, because people share the page's URL.

import { call } from './api.js';
import { html } from './dom.js';
import { clock } from './format.js';
import { stateWords } from './words.js';

let pasted = {};

export async function whose(event, text) {
  const owner = await call(['events', event, 'whose'], { body: { text } });
  pasted = { event, text, owner };
  return owner.user;
}

export function forgetLink() {
  pasted = {};
}

// Returns nothing unless the pasted link is this user's.
export async function linkVerdict(view, { user, state, user_sequence: sequence }) {
  const mine = pasted;
  if (mine.event !== view.event.event || mine.owner.user !== user) return null;
  const hasExpired = mine.owner.link === 'valid' && mine.owner.expires !== null && mine.owner.expires <= view.now;
  if (hasExpired || mine.owner.state !== state || mine.owner.user_sequence !== sequence) mine.owner = await view.ask(['whose'], { body: { text: mine.text } });
  const { link, expires } = mine.owner;
  const words = {
    valid: `The link that you pasted has not been revoked${expires ? `, and expires at ${clock(1000 * expires)}` : ''}.`,
    reissued: 'The link that you pasted is dead: their tokens have been revoked since it was made.',
    expired: `The link that you pasted is dead: it expired at ${clock(1000 * expires)}.`,
    refused: `The link that you pasted does not play while they are ${stateWords(mine.owner.state)}.`,
  };
  return html('p', { id: 'link', class: link === 'valid' ? 'warning' : 'settled' }, words[link]);
}

// The words for the states that the service derives. The console works out none of them for itself.

import { tag } from './dom.js';

const STATES = {
  active: ['can watch', 'good'],
  suspected: ['suspected', 'warn'],
  left: ['no longer a subscriber', ''],
  disconnected: ['disconnected', 'bad'],
  banned: ['banned', 'bad'],
};
const OUTLOOKS = {
  active: 'can watch',
  suspected: 'is suspected, and can watch',
  left: 'is no longer a subscriber, and cannot watch',
  disconnected: 'is disconnected',
  banned: 'is banned, and cannot watch until the ban is lifted',
};
const EFFECTS = { 'came-back': 'came back with another account', resumed: 'played on after an account was let back in' };

export const stateTag = (state) => state && tag(...STATES[state]);
export const stateWords = (state) => STATES[state][0];
export const canWatch = (state) => state === 'active' || state === 'suspected';
export const outlook = (user, state) => `${user} ${OUTLOOKS[state]}.`;
export const effectTag = (effect) => Object.hasOwn(EFFECTS, effect) && tag(EFFECTS[effect], 'warn wraps');

export const deliveryTags = ({ undelivered, dropped }) => [
  undelivered.length > 0 && [' ', tag(`not yet at ${undelivered.join(', ')}`, 'warn')],
  dropped.length > 0 && [' ', tag(`never sent to ${dropped.join(', ')}`, 'bad')],
];

// Keyboard shortcuts. Every action can also be reached with Tab and Enter.
import { byId } from './dom.js';

const openTab = (at) => () => byId('tabs')?.children[at].click();
const KEYS = {
  '/': () => byId('user-id').select(),
  '?': () => byId('keys').showModal(),
  j: () => step(1),
  k: () => step(-1),
  x: () => document.activeElement.closest('tr')?.querySelector('[type=checkbox]')?.click(),
  Escape: () => byId('close-feed')?.click(),
  ...Object.fromEntries([0, 1, 2, 3, 4, 5, 6].map((at) => [at + 1, openTab(at)])),
};

function step(by) {
  const rows = [...document.querySelectorAll('#page tbody tr')];
  const at = rows.findIndex((row) => row.contains(document.activeElement));
  rows[at < 0 ? 0 : at + by]?.querySelector('a')?.focus();
}

addEventListener('keydown', (pressed) => {
  const typing = pressed.target.matches('input:not([type=checkbox]), select, textarea');
  if (typing && pressed.key === 'Escape' && !pressed.target.closest('dialog')) return pressed.target.blur();
  const elsewhere = typing || byId('console').hidden || document.querySelector('dialog[open]');
  if (elsewhere || pressed.ctrlKey || pressed.metaKey || pressed.altKey || !Object.hasOwn(KEYS, pressed.key)) return;
  pressed.preventDefault();
  KEYS[pressed.key]();
});
addEventListener('hashchange', () => byId('keys').close());
byId('show-keys').onclick = KEYS['?'];

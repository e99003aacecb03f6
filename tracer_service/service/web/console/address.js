// The current view is kept in the URL's fragment, so that links, reloading and the Back button work.

export const here = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

export const linkTo = (place) => `#${new URLSearchParams(Object.entries(place).filter(([, value]) => value))}`;

export const linkWith = (changes) => linkTo({ ...here(), ...changes });

export function go(changes) {
  location.hash = linkWith(changes);
}

// Changes the URL without adding an entry to the browser's history.
export function amend(changes) {
  history.replaceState(null, '', linkWith(changes));
}

// For a dialog that is open while the URL has `key`. Returns the action of its Close button, and gives the Escape key
// the same one. Nothing else removes the key, so signing in again after a sign-out reopens the dialog.
export function dismissal(dialog, key, close) {
  const dismiss = () => {
    amend({ [key]: '' });
    close();
  };
  // Escape fires `cancel` at once. The `close` event comes a frame later, when the URL may have changed again.
  dialog.oncancel = dismiss;
  return dismiss;
}

export const refreshNow = () => dispatchEvent(new Event('refresh'));

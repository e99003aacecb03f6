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

export const refreshNow = () => dispatchEvent(new Event('refresh'));

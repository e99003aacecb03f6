// What is on screen is in the address's fragment, so that it can be shared, reloaded and gone back to.

export const here = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

export const linkTo = (place) => `#${new URLSearchParams(Object.entries(place).filter(([, value]) => value))}`;

export const linkWith = (changes) => linkTo({ ...here(), ...changes });

export function go(changes) {
  location.hash = linkWith(changes);
}

// For what is not worth a step of the Back button.
export function amend(changes) {
  history.replaceState(null, '', linkWith(changes));
}

export const refreshNow = () => dispatchEvent(new Event('refresh'));

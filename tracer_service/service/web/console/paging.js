// The filter above a table, and the pager below it.
import { amend, here, linkWith, refreshNow } from './address.js';
import { html, quiet } from './dom.js';
import { count } from './format.js';

const TYPING_MS = 200;
const PHONE = matchMedia('(max-width: 700px)');

const pageSize = () => (PHONE.matches ? 10 : 25);
// The URL holds a row number, because the page size depends on the screen.
const firstRow = () => Math.min(Math.max(Number.parseInt(here().start, 10) || 0, 0), 1e9);

// `ask` is called with the query. If the requested page no longer exists, the last page is loaded.
export async function loadPage(ask) {
  const asked = { q: here().q, start: firstRow(), count: pageSize() }, page = await ask(asked);
  if (!asked.start || asked.start < page.total) return { ...page, ...asked };
  const last = { ...asked, start: Math.max(Math.ceil(page.total / asked.count) - 1, 0) * asked.count };
  return { ...(await ask(last)), ...last };
}

export function pager({ start, count: size, total }) {
  if (total <= size && !start) return null;
  const step = (label, to, possible) =>
    html('a', { class: 'button', 'data-key': label, href: possible && linkWith({ start: to }), 'aria-disabled': !possible && 'true' }, label);
  const more = start + size < total;
  return html(
    'nav',
    { class: 'pager', 'aria-label': 'Pages' },
    quiet(`${count(start + 1)}–${count(Math.min(start + size, total))} of ${count(total)}`),
    step('First', 0, start > 0),
    step('Previous', Math.max(start - size, 0), start > 0),
    step('Next', start + size, more),
    step('Last', (Math.ceil(total / size) - 1) * size, more),
  );
}

let typing;

export function filterBox(label) {
  const oninput = ({ target }) => {
    amend({ q: target.value, start: 0 });
    clearTimeout(typing);
    typing = setTimeout(refreshNow, TYPING_MS);
  };
  return html('input', { type: 'search', 'aria-label': label, placeholder: label, value: here().q ?? '', maxlength: 256, oninput });
}

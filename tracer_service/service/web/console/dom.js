// Helpers that build the page. Strings become text nodes, so names from users or detectors are never parsed as HTML.
import { heldOrder, isHeld } from './holding.js';

export const byId = (id) => document.getElementById(id);

// Each dialog starts with the outage banner, because it covers the page's own.
export const dialogBody = (dialog) => dialog.lastElementChild;
export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

// Handlers are set as properties, such as onclick, so that `show` can copy them to the element that it keeps.
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'function') element[name] = value;
    else if (value !== false && value !== undefined) element.setAttribute(name, value === true ? '' : value);
  }
  element.append(...nodes(children));
  return element;
}

const nodes = (children) => children.flat(Infinity).filter(Boolean).map((child) => (child instanceof Node ? child : new Text(child)));
const identity = (node) => `${node.nodeName} ${node.id ?? ''} ${node.dataset?.key ?? ''}`;
const HANDLERS = ['onclick', 'oninput', 'onchange'];

// Updates elements in place, so that a refresh does not interrupt the focus or a click in progress. An element with a
// data-key is updated only from one with the same key, so a button never switches to another user.
export function show(parent, ...children) {
  const focused = document.activeElement;
  patchChildren(parent, nodes(children));
  if (focused?.isConnected && document.activeElement !== focused) focused.focus({ preventScroll: true });
}

function patchChildren(parent, children) {
  const spare = [...parent.childNodes], wanted = isHeld(parent) ? heldOrder(spare, children) : children;
  const kept = wanted.map((node) => {
    const at = spare.findIndex((each) => identity(each) === identity(node));
    return at < 0 ? node : patch(spare.splice(at, 1)[0], node);
  });
  for (const node of spare) node.remove();
  kept.forEach((node, at) => parent.childNodes[at] === node || parent.insertBefore(node, parent.childNodes[at] ?? null));
}

function patch(current, wanted) {
  if (current === wanted) return current;
  if (current instanceof Text) {
    if (current.data !== wanted.data) current.data = wanted.data;
    return current;
  }
  for (const name of current.getAttributeNames()) if (!wanted.hasAttribute(name)) current.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (current.getAttribute(name) !== value) current.setAttribute(name, value);
  for (const handler of HANDLERS) current[handler] = wanted[handler];
  const { value, checked } = wanted;
  patchChildren(current, [...wanted.childNodes]);
  if (current.type === 'checkbox') current.checked = checked;
  else if (current.matches('input, select') && current !== document.activeElement) current.value = value;
  return current;
}

// <bdi> stops right-to-left characters in a name from reordering the text around it.
export const name = (text) => html('bdi', {}, text);
export const tag = (text, tone = '') => html('span', { class: `tag ${tone}` }, text);
export const dot = (tone) => html('i', { class: `dot ${tone}` });

export const quiet = (...text) => html('span', { class: 'quiet' }, text);
export const button = (label, onclick, style = false) => html('button', { type: 'button', class: style, onclick }, label);

export const card = (title, ...children) => html('section', { class: 'card list', 'data-key': title, 'aria-label': title }, children);

export function notice(title, ...more) {
  return html('div', { class: 'empty' }, html('h2', {}, title), more);
}

// A column is { name, heading, cell, sorted }. Its name becomes its cells' class, which the phone layout uses. `hold`
// says when the rows must not move; see holding.js.
export function table(id, columns, rows, keyOf, { isCurrent = () => false, hold = true } = {}) {
  const heading = (column) => html('th', { class: column.name, scope: 'col', 'aria-sort': column.sorted }, column.heading);
  const cells = (row) => columns.map((column) => html('td', { class: column.name }, column.cell(row)));
  const line = (row) => html('tr', { 'data-key': keyOf(row), 'aria-current': isCurrent(row) && 'true' }, cells(row));
  return html('table', { id }, html('thead', {}, html('tr', {}, columns.map(heading))), html('tbody', { 'data-hold': hold }, rows.map(line)));
}

let toastTimer;

export function toast(message) {
  const box = byId('toast');
  box.textContent = message;
  box.showPopover();
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => box.hidePopover(), 6000);
}

const awaited = new Set();

// Shows a moving bar at the top of the page while any action is waiting for the service.
export function showWaiting(what, isWaiting) {
  awaited[isWaiting ? 'add' : 'delete'](what);
  byId('waiting').hidden = !awaited.size;
}

export function reporting(action) {
  showWaiting(action, true);
  return action.catch((error) => toast(`That did not go through: ${error.message}`)).finally(() => showWaiting(action, false));
}

// Turns text between backticks, which the service uses for commands, into <code> elements.
export const withCode = (text) => text.split('`').map((part, at) => (at % 2 ? html('code', {}, part) : part));

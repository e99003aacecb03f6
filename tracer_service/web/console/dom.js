// Building the page. Strings become text nodes, so nothing that a user or a detector named is ever markup.

export const byId = (id) => document.getElementById(id);

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'function') element.addEventListener(name, value);
    else if (value !== false) element.setAttribute(name, value);
  }
  element.append(...children.flat().filter(Boolean));
  return element;
}

// Unchanged children are kept, so that a refresh steals neither the focus nor a click in progress.
export function show(parent, ...children) {
  const wanted = children.flat().filter(Boolean);
  wanted.forEach((child, index) => {
    const current = parent.childNodes[index];
    if (!current) parent.append(child);
    else if (!(child instanceof Node && current.isEqualNode(child))) current.replaceWith(child);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// Isolated, so that right-to-left characters in a name cannot reorder what is around it.
export const name = (text) => html('bdi', {}, text);
export const tag = (text, tone = '') => html('span', { class: `tag ${tone}` }, text);
export const dot = (tone) => html('i', { class: `dot ${tone}` });

export function table(headings, rows) {
  const row = (cell, values) => html('tr', {}, values.map((value) => html(cell, {}, value)));
  return html('table', {}, html('thead', {}, row('th', headings)), html('tbody', {}, rows.map((each) => row('td', each))));
}

let toastTimer;

export function toast(message) {
  const box = byId('toast');
  box.textContent = message;
  box.showPopover();
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => box.hidePopover(), 6000);
}

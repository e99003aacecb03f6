// Files that the console saves: evidence, and the disconnects as `tracer accusations --csv` writes them.
import { button, html, reporting } from './dom.js';

const COLUMNS = ['id', 'event', 'time', 'user', 'feed', 'segment', 'score', 'threshold', 'cause', 'note'];
const LIKE_A_FORMULA = /^(\s*[=+\-@＝＋－＠]|[\t\r])/;

export function evidenceButton(view, user, feed) {
  const download = async () => {
    const evidence = await view.ask(['users', user, 'evidence'], { query: { feed }, patient: true });
    save(`evidence-${view.event.event}-${user.replace(/[^\w@.-]/g, '_')}.json`, 'application/json', [JSON.stringify(evidence)]);
  };
  return (view.isAdmin || view.event.closed) && button('Evidence', () => reporting(download()));
}

export async function downloadDisconnects(view) {
  // Without a byte-order mark, Excel garbles accents.
  const lines = [`\ufeff${COLUMNS.join(',')}\r\n`];
  for (let start = 0; start !== null; ) {
    const page = await view.ask(['accusations'], { query: { start } });
    for (const row of page.accusations) lines.push(`${COLUMNS.map((column) => cell(row[column] ?? '')).join(',')}\r\n`);
    start = page.next;
  }
  save(`disconnects-${view.event.event}.csv`, 'text/csv', lines);
}

// An apostrophe keeps text that could be a formula as text.
const cell = (value) => (typeof value === 'number' ? value : `"${LIKE_A_FORMULA.test(value) ? "'" : ''}${value.replaceAll('"', '""')}"`);

function save(download, type, parts) {
  const href = URL.createObjectURL(new Blob(parts, { type }));
  html('a', { href, download }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// Files that the console saves: evidence, and the disconnects as `tracer accusations --csv` writes them.
import { button, html, reporting } from './dom.js';

const COLUMNS = ['id', 'event', 'time', 'user', 'feed', 'segment', 'score', 'threshold', 'cause', 'note', 'status', 'reinstated', 'reinstatement_note'];
const LARGEST_PAGE = 1000;
const LIKE_A_FORMULA = /^(\s*[=+\-@＝＋－＠]|[\t\r])/;

// `sequence` is that of the notice which the evidence led to. Without one, it is the evidence of the latest accusation.
export function evidenceButton(view, user, sequence, label = 'Evidence') {
  const download = async () => {
    const evidence = await view.ask(['users', user, 'evidence'], { query: { sequence }, patient: true });
    const parts = ['evidence', view.event.event, user.replace(/[^\w@.-]/g, '_'), sequence].filter(Boolean);
    save(`${parts.join('-')}.json`, 'application/json', [JSON.stringify(evidence)]);
  };
  return (view.isAdmin || view.event.closed) && button(label, () => reporting(download()));
}

export async function downloadDisconnects(view) {
  // Without a byte-order mark, Excel garbles accents.
  const lines = [`\ufeff${COLUMNS.join(',')}\r\n`];
  for (let start = 0, total = 1; start < total; start += LARGEST_PAGE) {
    const page = await view.ask(['disconnects'], { query: { order: 'oldest', start, count: LARGEST_PAGE } });
    for (const row of page.cases) lines.push(`${COLUMNS.map((column) => cell(row[column] ?? '')).join(',')}\r\n`);
    total = page.total;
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

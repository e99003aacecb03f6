// Files that the console saves: evidence, the report, the activity log, and the disconnects as `tracer accusations --csv` writes them.
import { call } from './api.js';
import { button, html, reporting } from './dom.js';
import { ask, field } from './question.js';

const COLUMNS = ['id', 'event', 'time', 'user', 'feed', 'segment', 'score', 'threshold', 'cause', 'note', 'status', 'reinstated', 'reinstatement_note'];
const LARGEST_PAGE = 1000;
const LIKE_A_FORMULA = /^(\s*[=+\-@＝＋－＠]|[\t\r])/;

// `sequence` selects the notice whose evidence is downloaded. Without it, the latest accusation is used.
export function evidenceButton(view, user, sequence, label = 'Evidence') {
  if (!mayGetEvidence(view)) return null;
  const download = async () => {
    const evidence = await view.ask(['users', user, 'evidence'], { query: { sequence }, patient: true });
    const parts = ['evidence', view.event.event, inFileName(user), sequence].filter(Boolean);
    save(`${parts.join('-')}.json`, 'application/json', [JSON.stringify(evidence)]);
  };
  return button(label, () => reporting(download()));
}

const mayGetEvidence = (view) => view.isAdmin || view.event.closed;

export const whyNoEvidence = (view) =>
  !mayGetEvidence(view) && html('p', { class: 'quiet no-evidence' }, 'Only an admin can download evidence until the event is closed, because it reveals part of the secret code.');

// Keeps letters of any script, and replaces unsafe characters by their code points, so that two ids never share a file
// name.
export const inFileName = (user) => user.replace(/[^\p{L}\p{M}\p{N}_@.-]/gu, (other) => `(${other.codePointAt(0).toString(16)})`);

export function askForReport(view) {
  const fields = field([html('input', { type: 'checkbox', name: 'pseudonyms' }), 'Replace account ids with pseudonyms'], null, 'Operators’ notes are then left out too.');
  const act = async (typed) => {
    const page = await view.ask(['report'], { query: { pseudonyms: Boolean(typed.pseudonyms) }, patient: true, asText: true });
    save(`report-${view.event.event}.html`, 'text/html', [page]);
    return 'The report is saved. Open it to print it.';
  };
  ask({ title: `Report on ${view.event.event}`, effect: 'One page for the rights holder: the restreams, the accounts caught or banned, and how long it took.', fields, verb: 'Download', style: 'primary', act });
}

export async function downloadActivity() {
  const rows = [];
  for (let start = ''; start !== null; ) {
    const page = await call(['activity'], { query: { start } });
    rows.push(...page.entries.map((entry) => ({ ...entry, details: JSON.stringify(entry.details) })));
    start = page.next;
  }
  saveCsv('activity.csv', ['time', 'by', 'action', 'event', 'user', 'details'], rows);
}

export async function downloadDisconnects(view) {
  const rows = [];
  for (let start = 0, total = 1; start < total; start += LARGEST_PAGE) {
    const page = await view.ask(['disconnects'], { query: { order: 'oldest', start, count: LARGEST_PAGE } });
    rows.push(...page.cases);
    total = page.total;
  }
  saveCsv(`disconnects-${view.event.event}.csv`, COLUMNS, rows);
}

function saveCsv(file, columns, rows) {
  const lines = rows.map((row) => `${columns.map((column) => cell(row[column] ?? '')).join(',')}\r\n`);
  // Without a byte-order mark, Excel garbles accents.
  save(file, 'text/csv', [`\ufeff${columns.join(',')}\r\n`, ...lines]);
}

// A leading apostrophe stops a spreadsheet from running the text as a formula.
const cell = (value) => (typeof value === 'number' ? value : `"${LIKE_A_FORMULA.test(value) ? "'" : ''}${value.replaceAll('"', '""')}"`);

export function save(download, type, parts) {
  const href = URL.createObjectURL(new Blob(parts, { type }));
  html('a', { href, download }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

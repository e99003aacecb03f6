// The dialog of one user: their standing, their history and their scores.
import { amend, here, linkTo, linkWith, refreshNow } from './address.js';
import { call } from './api.js';
import { banButton, decisionButtons } from './decisions.js';
import { button, byId, html, name, quiet, show, table, tag } from './dom.js';
import { evidenceButton } from './downloads.js';
import { clock, count, networks, plural, score, sentence } from './format.js';

const SCORES_SHOWN = 8;
// Scores are computed on request, so with more feeds than this the operator must ask for them.
const FEEDS_SCORED_UNASKED = 20;
const TAGS = { active: ['watching', 'good'], suspected: ['suspected', 'warn'], disconnected: ['disconnected', 'bad'] };
const TYPES = { suspicion: 'Suspected', reinstatement: 'Reinstated or dismissed', reissue: 'Tokens reissued' };
const CAUSES = { evidence: 'Disconnected', confirmed: 'Confirmed', manual: 'Disconnected by hand', sharing: 'Disconnected' };

const dialog = byId('user');
let opened = {};

export const statusTag = (status) => tag(...TAGS[status]);
export const userLink = (user) => html('a', { class: 'user', href: linkWith({ user }), title: user }, name(user));

dialog.onclose = () => {
  if (dialog.open) return;
  // Keep the user in the URL after a sign-out, so that signing in again reopens this dialog.
  if (here().user === opened.user && !byId('console').hidden) amend({ user: '' });
  opened = {};
};

export async function followUser(view) {
  const { user, event } = here();
  if (!view || !user) return dialog.close();
  if (opened.user !== user || opened.event !== event) opened = { user, event };
  const mine = opened;
  let body;
  try {
    const inThisEvent = view.ask(['users', user, 'history']).catch((error) => (error.status === 404 ? null : Promise.reject(error)));
    const [history, account] = await Promise.all([inThisEvent, call(['users', user, 'history'])]);
    body = [account.ban && banned(account.ban), history ? describe(view, history, account, mine) : notEnrolled(view, account), elsewhere(view, account)];
  } catch (error) {
    body = html('p', { class: 'problem' }, sentence(error.message));
  }
  if (mine !== opened) return;
  // Focus the title, so that a long dialog opens at its top.
  const title = html('h2', { id: 'user-title', tabindex: -1, autofocus: true }, name(user));
  show(dialog, html('div', { class: 'title' }, title, button('Close', () => dialog.close())), body);
  if (!dialog.open) dialog.showModal();
}

function notEnrolled(view, account) {
  const problem = (text) => html('p', { class: 'problem' }, text);
  if (/^\(forgotten user of row \d+\)$/.test(account.user)) return problem('A restore or a loss of data made the service forget whose row this is, so nobody can be disconnected for it.');
  if (!account.ban && !account.events.length) return problem('This id is not enrolled. Ids are exact: case and spaces count.');
  return html('div', { class: 'actions' }, tag('not enrolled in this event'), banButton(view, account));
}

const banned = ({ by, time, note }) => html('p', { id: 'ban', class: 'warning' }, 'Banned from every event by ', name(by), `, ${clock(time)}. `, note && html('q', {}, name(note)));

function elsewhere(view, { user, events }) {
  const row = ({ event, status, notices }) => {
    const last = notices.findLast((notice) => notice.type !== 'reissue') ?? notices.at(-1);
    const what = html('div', {}, html('a', { href: linkTo({ event, user }) }, event), ' ', statusTag(status), ' ', quiet(summary(last), by(last)), last.note && html('q', {}, name(last.note)));
    return html('li', { 'data-key': event }, quiet(clock(last.time)), what);
  };
  const rows = events.filter((each) => each.event !== view.event.event).toReversed().map(row);
  return rows.length > 0 && [html('h3', {}, 'In other events'), html('ol', { id: 'elsewhere' }, rows)];
}

const summary = (notice) => (TYPES[notice.type] ?? CAUSES[notice.cause]) + (notice.sharing ? ` for a shared link (${networks(notice.sharing)})` : '');
const by = (notice) => notice.by && [' by ', name(notice.by)];

async function loadScores(view, mine) {
  const pending = (mine.scores = { pending: true });
  const found = await view.ask(['users', mine.user], { patient: true }).catch((error) => ({ error }));
  if (mine.scores === pending) mine.scores = found;
  refreshNow();
}

function describe(view, history, account, mine) {
  // Reload the scores after a new notice, because a reinstatement resets them.
  if (mine.sequence !== history.user_sequence) Object.assign(mine, { sequence: history.user_sequence, scores: undefined });
  if (!mine.scores && view.event.feeds <= FEEDS_SCORED_UNASKED) loadScores(view, mine);
  const { user, accused, notices } = history, status = history.suspected ? 'suspected' : history.status;
  const actions = html('div', { class: 'actions' }, history.left && status === 'active' ? tag('no longer a subscriber') : statusTag(status), accused && evidenceButton(view, user), banButton(view, account), decisionButtons(view, { ...history, status }));
  const lastReinstatement = notices.findLastIndex((notice) => notice.type === 'reinstatement');
  const entries = notices.map((notice, at) => entry(view, notice, at < lastReinstatement)).toReversed();
  const why = headline(history);
  return [
    actions,
    why && html('p', { id: 'grounds' }, why),
    html('h3', {}, 'History'),
    html('ol', { id: 'history' }, entries.length ? entries : html('li', {}, quiet('Never suspected or disconnected.'))),
    html('h3', {}, 'Scores now'),
    scores(view, mine),
  ];
}

function headline({ accused, finding, sharing, status }) {
  if (accused) return [status === 'disconnected' ? 'Disconnected on evidence from ' : 'Suspected on evidence from ', name(finding.feed), ` at segment ${count(finding.segment)}, with ${score(finding.score)} against a threshold of ${score(finding.threshold)}.`];
  if (sharing) return `${status === 'disconnected' ? 'Disconnected' : 'Suspected'} for a shared link: ${networks(sharing)}. No watermark evidence stands against them.`;
  if (status === 'disconnected') return 'Disconnected by hand. No watermark evidence stands against them.';
  return finding && 'Earlier evidence has been set aside.';
}

function entry(view, notice, setAside) {
  const what = [summary(notice), notice.type === 'reinstatement' && notice.old_revocation_id && ', with tokens reissued'];
  const where = notice.cause === 'evidence' && quiet(' on ', name(notice.feed), ` at segment ${count(notice.segment)}`);
  const evidence = setAside && where && evidenceButton(view, notice.user, notice.sequence, 'Evidence, set aside');
  const text = html('div', {}, what, quiet(by(notice)), where, notice.note && html('q', {}, name(notice.note)), evidence);
  return html('li', { 'data-key': notice.id }, quiet(clock(notice.time)), text);
}

function scores(view, mine) {
  if (mine.scores?.pending) return html('p', { class: 'quiet' }, 'Working them out…');
  if (!mine.scores?.scores) {
    const again = button(`Score against ${plural(view.event.feeds, 'feed')}`, () => loadScores(view, mine) && refreshNow());
    return html('p', {}, mine.scores && html('span', { class: 'problem' }, sentence(mine.scores.error.message), ' '), again);
  }
  const all = Object.entries(mine.scores.scores).sort((a, b) => b[1] - a[1]);
  if (!all.length) return html('p', { class: 'quiet' }, 'No detections yet, so no scores.');
  const columns = [
    { name: 'feed', heading: 'Feed', cell: ([feed]) => name(feed) },
    { name: 'score', heading: 'Score', cell: ([feed, value]) => [score(value), ' ', mine.scores.acquitted.includes(feed) && tag('acquitted')] },
  ];
  const rest = all.length > SCORES_SHOWN && html('p', { class: 'quiet' }, `The highest of ${plural(all.length, 'feed')}.`);
  return [table('scores', columns, all.slice(0, SCORES_SHOWN), ([feed]) => feed), rest];
}

// The dialog of one user: their standing, their history and their scores.
import { dismissal, here, linkTo, linkWith, refreshNow } from './address.js';
import { call } from './api.js';
import { banButton, decisionButtons } from './decisions.js';
import { button, byId, dialogBody, html, name, quiet, show, table, tag } from './dom.js';
import { evidenceButton, whyNoEvidence } from './downloads.js';
import { clock, count, networks, plural, score, sentence } from './format.js';
import { forgetLink, linkVerdict } from './links.js';
import { deliveryTags, stateTag } from './words.js';

const SCORES_SHOWN = 8;
// Scores are computed on request, so with more feeds than this the operator must ask for them.
const FEEDS_SCORED_UNASKED = 20;
const HAPPENINGS = {
  suspected: 'Suspected',
  disconnected: 'Disconnected',
  dismissed: 'Dismissed',
  reinstated: 'Reinstated',
  reissued: 'Tokens reissued',
  left: 'No longer a subscriber',
  banned: 'Banned from every event',
  'ban-lifted': 'Ban lifted',
};
const CAUSES = { confirmed: 'Confirmed', manual: 'Disconnected by hand' };

const dialog = byId('user');
let opened = {};

export const userLink = (user) => html('a', { class: 'user', href: linkWith({ user }), title: user }, name(user));

function close() {
  if (opened.user) forgetLink();
  opened = {};
  dialog.close();
}

const dismiss = dismissal(dialog, 'user', close);

// This does not wait for a refresh, which fails during an outage.
addEventListener('hashchange', () => here().user === opened.user || close());

export async function followUser(view) {
  const { user, event } = here();
  if (!view || !user) return close();
  if (opened.user !== user || opened.event !== event) opened = { user, event };
  const mine = opened;
  let body;
  try {
    const inThisEvent = view.ask(['users', user, 'history']).catch((error) => (error.status === 404 ? null : Promise.reject(error)));
    const [history, account] = await Promise.all([inThisEvent, call(['users', user, 'history'])]);
    body = [history && (await linkVerdict(view, history)), account.ban && banned(account.ban), history ? describe(view, history, account, mine) : notEnrolled(view, account), elsewhere(view, account)];
  } catch (error) {
    body = html('p', { class: 'problem' }, sentence(error.message));
  }
  if (mine !== opened) return;
  // Focus the title, so that a long dialog opens at its top.
  const title = html('h2', { id: 'user-title', tabindex: -1, autofocus: true }, name(user));
  show(dialogBody(dialog), html('div', { class: 'title' }, title, button('Close', dismiss)), body);
  if (!dialog.open) dialog.showModal();
}

function notEnrolled(view, account) {
  const problem = (text) => html('p', { class: 'problem' }, text);
  if (/^\(forgotten user of row \d+\)$/.test(account.user)) return problem('A restore or a loss of data made the service forget whose row this is, so nobody can be disconnected for it.');
  if (!account.bans.length && !account.events.length) return problem('This id is not enrolled. Ids are exact: case and spaces count.');
  const lifted = account.bans.filter((ban) => ban.lifted).map((ban) => html('p', { class: 'quiet' }, 'Banned by ', name(ban.by), ` from ${clock(ban.time)}, until `, name(ban.lifted_by), ` lifted the ban at ${clock(ban.lifted)}.`));
  return [html('div', { class: 'actions' }, tag('not enrolled in this event'), banButton(view, account)), lifted];
}

const banned = ({ by, time, note }) => html('p', { id: 'ban', class: 'warning' }, 'Banned from every event by ', name(by), `, ${clock(time)}. `, note && html('q', {}, name(note)));

function elsewhere(view, { user, events }) {
  const row = ({ event, state, entries }) => {
    const last = entries.findLast((each) => each.notice.type !== 'reissue') ?? entries.at(-1);
    const what = html('div', {}, html('a', { href: linkTo({ event, user }) }, event), ' ', stateTag(state), ' ', quiet(summary(last), by(last)), last.note && html('q', {}, name(last.note)));
    return html('li', { 'data-key': event }, quiet(clock(last.time)), what);
  };
  const rows = events.filter((each) => each.event !== view.event.event && each.entries.length).toReversed().map(row);
  return rows.length > 0 && [html('h3', {}, 'In other events'), html('ol', { id: 'elsewhere' }, rows)];
}

function summary({ what, notice }) {
  const words = (what === 'disconnected' && CAUSES[notice.cause]) || HAPPENINGS[what];
  return words + (notice?.sharing ? ` for a shared link (${networks(notice.sharing)})` : '');
}

const by = (entry) => entry.by && [' by ', name(entry.by)];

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
  const { user, accused, state } = history, status = history.suspected ? 'suspected' : history.status;
  const states = html('span', { id: 'state' }, stateTag(state), status !== state && status !== 'active' && [' ', stateTag(status)]);
  const actions = html('div', { class: 'actions' }, states, accused && evidenceButton(view, user), banButton(view, account), decisionButtons(view, { ...history, status }));
  const lastCleared = history.entries.findLastIndex((each) => each.notice?.type === 'reinstatement');
  const entries = history.entries.map((each, at) => entry(view, each, at < lastCleared)).toReversed();
  const why = headline(history);
  return [
    actions,
    why && html('p', { id: 'grounds' }, why),
    history.finding && whyNoEvidence(view),
    html('h3', {}, 'History'),
    html('ol', { id: 'history' }, entries.length ? entries : html('li', {}, quiet('Never suspected, disconnected or banned.'))),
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

function entry(view, happened, setAside) {
  const { notice, note, time } = happened;
  const what = [summary(happened), notice?.type === 'reinstatement' && notice.old_revocation_id && ', with tokens reissued'];
  const where = notice?.cause === 'evidence' && quiet(' on ', name(notice.feed), ` at segment ${count(notice.segment)}`);
  const evidence = setAside && where && evidenceButton(view, notice.user, notice.sequence, 'Evidence, set aside');
  // The note of a leaver's notice only repeats what happened.
  const quote = note && happened.what !== 'left' && html('q', {}, name(note));
  const text = html('div', {}, what, quiet(by(happened)), where, deliveryTags(happened.delivery), quote, evidence);
  return html('li', { 'data-key': notice?.id ?? `${happened.what} ${time}` }, quiet(clock(time)), text);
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

// Looking a user up, and what an operator can do about them.
import { call } from './api.js';
import { byId, html, name, table, tag, toast } from './dom.js';
import { count, score } from './format.js';

const DECISIONS = {
  confirm: ['Confirm', 'danger', 'They are disconnected at once, and the segments they tainted are discarded.'],
  disconnect: ['Disconnect', 'danger', 'No feed has accused this user, so the false-accusation bound does not cover this.'],
  reinstate: ['Reinstate', 'primary', 'They can watch again, and the evidence so far is set aside.'],
  dismiss: ['Dismiss', 'primary', 'They keep watching, and the evidence so far is set aside.'],
};

// `view` is { event, isAdmin, refresh }.
export function userLink(view, user) {
  // The event is an attribute so that a link is never mistaken for its twin in another event.
  return html('button', { class: 'link', 'data-event': view.event.event, click: () => openUser(view, user) }, name(user));
}

export function statusTag(standing) {
  if (standing.status === 'disconnected') return tag('disconnected', 'bad');
  return standing.suspected ? tag('suspected', 'warn') : tag('watching', 'good');
}

export function userActions(view, standing, ...more) {
  const offered = standing.status === 'disconnected' ? ['reinstate'] : standing.suspected ? ['dismiss', 'confirm'] : [];
  const mayExport = standing.finding && (view.isAdmin || view.event.closed);
  return html(
    'div',
    { class: 'actions' },
    mayExport && html('button', { click: () => reporting(downloadEvidence(view, standing.user)) }, 'Evidence'),
    offered.map((decision) => decisionButton(view, standing.user, decision)),
    more,
  );
}

export async function openUser(view, user) {
  const dialog = byId('user');
  const close = html('button', { autofocus: '', click: () => dialog.close() }, 'Close');
  try {
    const standing = await call(['events', view.event.event, 'users', user]);
    const untouched = standing.status === 'active' && !standing.suspected;
    dialog.replaceChildren(
      html('h2', {}, name(user)),
      statusTag(standing),
      ...describe(standing),
      userActions(view, standing, untouched && decisionButton(view, user, 'disconnect'), close),
    );
  } catch (error) {
    const cause = error.status === 404 ? 'This id is not enrolled. Ids are exact: case and spaces count.' : error.message;
    dialog.replaceChildren(html('h2', {}, name(user)), html('p', { class: 'problem' }, cause), html('div', { class: 'actions' }, close));
  }
  if (!dialog.open) dialog.showModal();
}

function describe({ finding, scores, acquitted }) {
  const rows = Object.entries(scores).map(([feed, value]) => [name(feed), score(value), acquitted.includes(feed) && tag('acquitted')]);
  const accusation = finding && [
    'Accused by ', name(finding.feed), ` at segment ${count(finding.segment)}, with a score of `,
    `${score(finding.score)} against a threshold of ${score(finding.threshold)}.`,
  ];
  return [
    ...(accusation ? [html('p', {}, accusation)] : []),
    rows.length ? table(['Feed', 'Score now', ''], rows) : html('p', { class: 'quiet' }, 'No detections yet, so no scores.'),
  ];
}

function decisionButton(view, user, decision) {
  const style = decision === 'confirm' && 'danger';
  return view.isAdmin && html('button', { class: style, click: () => decide(view, user, decision) }, DECISIONS[decision][0]);
}

function decide(view, user, decision) {
  const [verb, style, effect] = DECISIONS[decision], dialog = byId('decision');
  byId('decision-title').replaceChildren(`${verb} `, name(user), '?');
  byId('decision-effect').textContent = effect;
  Object.assign(byId('decision-go'), { textContent: verb, className: style });
  byId('note').value = dialog.returnValue = '';
  byId('decision-cancel').onclick = () => dialog.close();
  dialog.onclose = () => dialog.returnValue === 'go' && reporting(carryOut(view, user, decision));
  dialog.showModal();
}

async function carryOut(view, user, decision) {
  const route = decision === 'dismiss' ? 'reinstate' : decision;
  const standing = await call(['events', view.event.event, 'users', user, route], { body: { note: byId('note').value } });
  byId('user').close();
  toast(`${user} is ${standing.status === 'active' ? 'watching' : 'disconnected'}.`);
  view.refresh();
}

async function downloadEvidence(view, user) {
  const evidence = await call(['events', view.event.event, 'users', user, 'evidence']);
  const href = URL.createObjectURL(new Blob([JSON.stringify(evidence)], { type: 'application/json' }));
  html('a', { href, download: `evidence-${view.event.event}-${user.replace(/[^\w@.-]/g, '_')}.json` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

const reporting = (action) => action.catch((error) => toast(`That did not go through: ${error.message}`));

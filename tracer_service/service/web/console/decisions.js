// Operators' actions on users and feeds. A request states the status that the operator saw, so that it cannot undo a
// colleague's decision.
import { call } from './api.js';
import { button, byId, html, name } from './dom.js';
import { ago, count, plural } from './format.js';
import { ask, field, Overtaken } from './question.js';
import { canWatch, outlook } from './words.js';

const PER_REQUEST = 200;
const NAMES_TOLD = 5;
// `reissue` is the checkbox's initial state. It is off for a suspect, who is still watching and would be interrupted.
const DECISIONS = {
  confirm: { verb: 'Confirm', style: 'danger', effect: 'They are disconnected at once, and the segments they tainted are discarded.' },
  disconnect: { verb: 'Disconnect', style: 'danger', effect: 'No watermark evidence stands against this user, so the limit on false accusations does not cover this.' },
  reinstate: { verb: 'Reinstate', style: 'primary', effect: 'They can watch again, and the evidence so far is set aside.', reissue: true },
  dismiss: { verb: 'Dismiss', style: 'primary', effect: 'They keep watching, and the evidence so far is set aside.', route: 'reinstate', reissue: false },
  reissue: { verb: 'Reissue tokens', of: ' of', style: 'danger', effect: 'Every token that they have now stops playing, for good, and their player must fetch a new one. If their password was stolen, change it first.' },
};
// These texts replace `effect` for a user who was flagged only for a shared link.
const SHARING_EFFECTS = {
  confirm: 'They are disconnected at once for a shared link. That is no watermark evidence, so the limit on false accusations does not cover this.',
  reinstate: 'They can watch again. Unless you reissue, the shared link plays again too, and is not flagged for an hour.',
  dismiss: 'They keep watching. Unless you reissue, so does everyone who has their link, and it is not flagged for an hour.',
};
// These replace it for a user who gets no token whatever is decided here.
const BARRED_EFFECTS = {
  banned: 'The evidence so far is set aside. They are also banned, so they still cannot watch until you lift the ban.',
  left: 'The evidence so far is set aside. They are no longer a subscriber, so they still cannot watch.',
};
const OFFERED = { active: ['reissue', 'disconnect'], suspected: ['dismiss', 'confirm'], disconnected: ['reinstate'] };

const noteField = () => field('Note for the log', html('input', { name: 'note', maxlength: 500, autocomplete: 'off' }));

function reissueField(checked) {
  const hint = 'Their player must fetch a new token. Without this, a thief who has an old one can watch again. Change a stolen password first.';
  return field([html('input', { type: 'checkbox', name: 'reissue', checked }), 'Reissue their tokens'], null, hint);
}

// `seen` is the user as the page shows them: { user, status, state, user_sequence, sharing, accused }.
export function decisionButtons(view, seen) {
  const offer = (decision) =>
    html('button', { 'data-key': decision, class: decision === 'confirm' && 'danger', onclick: () => decide(view, seen, decision) }, DECISIONS[decision].verb);
  // The tokens of a user who cannot watch are revoked already.
  return view.mayDecide && OFFERED[seen.status].filter((decision) => decision !== 'reissue' || canWatch(seen.state)).map(offer);
}

function decide(view, { user, status, state, left, user_sequence: sequence, sharing, accused }, decision) {
  const { verb, of = '', style, route = decision, reissue } = DECISIONS[decision];
  const effect = (route === 'reinstate' && BARRED_EFFECTS[left && state !== 'banned' ? 'left' : state]) || (sharing && !accused && SHARING_EFFECTS[decision]) || DECISIONS[decision].effect;
  const act = async (typed) => {
    const body = { note: typed.note, expect: status, expect_sequence: sequence, ...(typed.reissue && { reissue: true }) };
    const outcome = await view.ask(['users', user, route], { body }).catch(overtakenOnConflict);
    if (!outcome.changed) throw new Overtaken(outcome.detail);
    if (canWatch(outcome.state) && (typed.reissue || decision === 'reissue')) return `${user} can watch with a new token. Their old tokens stay revoked.`;
    return outlook(user, outcome.state);
  };
  ask({ title: [`${verb}${of} `, name(user), '?'], effect, fields: [noteField(), reissue !== undefined && reissueField(reissue)], verb, style, act });
}

function overtakenOnConflict(error) {
  throw error.status === 409 ? new Overtaken(error.message) : error;
}

function listed(users) {
  const more = users.length - NAMES_TOLD;
  return `${users.slice(0, NAMES_TOLD).join(', ')}${more > 0 ? ` and ${count(more)} more` : ''}`;
}

export function confirmMany(view, cases) {
  const users = cases.map((row) => row.user), shared = cases.filter((row) => row.sharing).length;
  const unproven = shared ? ` For ${count(shared)} of them the cause is a shared link, which the limit on false accusations does not cover.` : '';
  const effect = DECISIONS.confirm.effect + unproven;
  const { verb, style } = DECISIONS.confirm, done = html('progress', { max: users.length, value: 0, 'aria-label': 'Confirmed so far' });
  const names = html('ul', { class: 'names', tabindex: 0, 'aria-label': 'Who will be disconnected' }, cases.map((row) => html('li', {}, name(row.user), row.sharing && ' (shared link)')));
  const confirmed = [], refused = [];
  const act = async ({ note }) => {
    // Closing the dialog cancels the remaining requests. After a failure, trying again continues where it stopped.
    while (done.value < users.length && done.isConnected && byId('decision').open) {
      const some = users.slice(done.value, done.value + PER_REQUEST);
      const reply = await view.ask(['confirmations'], { body: { users: some, note, expect: 'suspected' } });
      confirmed.push(...reply.confirmed);
      refused.push(...Object.keys(reply.refused));
      done.value += some.length;
    }
    const unasked = users.length - done.value;
    const told = [
      confirmed.length ? `Disconnected ${listed(confirmed)}.` : 'Nobody was disconnected.',
      refused.length && `Nothing changed for ${listed(refused)}: already dismissed or disconnected.`,
      unasked && `Cancelled for the other ${count(unasked)}.`,
    ].filter(Boolean).join(' ');
    if (refused.length) throw new Overtaken(told);
    return told;
  };
  ask({ title: `Confirm ${plural(users.length, 'suspect')}?`, effect, fields: [names, noteField(), done], verb, style, act });
}

export function banButton(view, { user, ban }) {
  const impose = () => {
    const act = async ({ note }) => {
      const outcome = await call(['bans', user], { method: 'PUT', body: { note } });
      if (!outcome.changed) throw new Overtaken(`${outcome.ban.by} has banned ${user} already, so nothing was changed.`);
      return `${user} is banned.`;
    };
    const effect = 'Their present tokens stop, and they get none in any event until the ban is lifted.';
    ask({ title: ['Ban ', name(user), '?'], effect, fields: noteField(), verb: 'Ban', style: 'danger', act });
  };
  const lift = () => {
    const act = () => call(['bans', user], { method: 'DELETE' }).then(() => `${user} is no longer banned.`);
    const effect = 'They get tokens again, except in an event in which they are disconnected.';
    ask({ title: ['Lift the ban of ', name(user), '?'], effect, verb: 'Lift the ban', style: 'primary', act });
  };
  return view.mayDecide && (ban ? button('Lift the ban', lift) : button('Ban', impose));
}

export function retire(view, { feed, state, last_detection: last }) {
  const act = async () => {
    if ((await view.ask(['feeds', feed], { query: { recent: true } })).retired) throw new Overtaken('The feed is retired already, so nothing was changed.');
    await view.ask(['feeds', feed, 'retire'], { method: 'POST' });
    return `${feed} is retired.`;
  };
  const now = state === 'on-air' ? 'It is on air now, and nobody more can be caught on it.' : `It is silent. Its last detection came ${ago(view.now - last)}.`;
  const effect = `${now} Its later detections are refused, for good. Its catches and evidence stay.`;
  ask({ title: ['Retire ', name(feed), '?'], effect, verb: 'Retire', style: 'danger', act });
}

// What an operator can do, each after a question that says what follows.
import { refreshNow } from './address.js';
import { button, byId, html, name, toast } from './dom.js';
import { count, plural, sentence } from './format.js';

const PER_REQUEST = 200;
const DECISIONS = {
  confirm: ['Confirm', 'danger', 'They are disconnected at once, and the segments they tainted are discarded.'],
  disconnect: ['Disconnect', 'danger', 'No feed has accused this user, so the false-accusation bound does not cover this.'],
  reinstate: ['Reinstate', 'primary', 'They can watch again, and the evidence so far is set aside.'],
  dismiss: ['Dismiss', 'primary', 'They keep watching, and the evidence so far is set aside.'],
};
const OFFERED = { active: ['disconnect'], suspected: ['dismiss', 'confirm'], disconnected: ['reinstate'] };

export const field = (label, control, hint) => html('label', {}, label, control, hint && html('small', { class: 'quiet' }, hint));
const noteField = () => field('Note for the log', html('input', { name: 'note', maxlength: 500, autocomplete: 'off' }));

// `act` takes the form's values and returns what to tell. If it fails, the form stays, with the cause.
export function ask({ title, effect, fields, verb, style, act }) {
  const dialog = byId('decision'), problem = html('p', { class: 'problem', role: 'alert' });
  const submit = html('button', { class: style }, verb);
  const onsubmit = async (submitted) => {
    submitted.preventDefault();
    submit.disabled = true;
    try {
      toast(await act(Object.fromEntries(new FormData(submitted.target))));
      dialog.close();
    } catch (error) {
      problem.textContent = sentence(error.message);
    }
    submit.disabled = false;
    refreshNow();
  };
  const actions = html('div', { class: 'actions' }, button('Cancel', () => dialog.close()), submit);
  dialog.replaceChildren(html('form', { onsubmit }, html('h2', { id: 'decision-title' }, title), effect && html('p', { class: 'quiet' }, effect), fields, problem, actions));
  if (!dialog.open) dialog.showModal();
}

const decided = (users) => dispatchEvent(new CustomEvent('decided', { detail: users }));

export function decisionButtons(view, { user, status }) {
  const offer = (decision) =>
    html('button', { 'data-key': decision, class: decision === 'confirm' && 'danger', onclick: () => decide(view, user, decision) }, DECISIONS[decision][0]);
  return view.isAdmin && OFFERED[status].map(offer);
}

function decide(view, user, decision) {
  const [verb, style, effect] = DECISIONS[decision];
  const act = async (body) => {
    const standing = await view.ask(['users', user, decision === 'dismiss' ? 'reinstate' : decision], { body });
    decided([user]);
    return `${user} is ${standing.status === 'active' ? 'watching' : 'disconnected'}.`;
  };
  ask({ title: [`${verb} `, name(user), '?'], effect, fields: noteField(), verb, style, act });
}

export function confirmMany(view, users) {
  const [verb, style, effect] = DECISIONS.confirm, done = html('progress', { max: users.length, value: 0, 'aria-label': 'Confirmed so far' });
  const act = async ({ note }) => {
    let confirmed = 0;
    // Closing the dialog stops the rest.
    for (let first = 0; first < users.length && done.isConnected && byId('decision').open; first += PER_REQUEST) {
      const some = users.slice(first, first + PER_REQUEST);
      confirmed += (await view.ask(['confirmations'], { body: { users: some, note } })).confirmed.length;
      done.value = first + some.length;
      decided(some);
    }
    const rest = users.length - confirmed;
    return `${plural(confirmed, 'suspect')} disconnected.${rest ? ` Left as they were, being no longer suspects or cancelled: ${count(rest)}.` : ''}`;
  };
  ask({ title: `Confirm ${plural(users.length, 'suspect')}?`, effect, fields: [noteField(), done], verb, style, act });
}

export function retire(view, feed) {
  const act = () => view.ask(['feeds', feed, 'retire'], { method: 'POST' }).then(() => `${feed} is retired.`);
  const effect = 'Its later detections are refused, for good. Its accusations and evidence stay.';
  ask({ title: ['Retire ', name(feed), '?'], effect, verb: 'Retire', style: 'danger', act });
}

// The dialog that asks before an action.
import { button, byId, dialogBody, html, toast } from './dom.js';
import { sentence } from './format.js';
import { releaseRows } from './holding.js';

// The dialog takes no input for this long, so that the second tap of a double tap cannot answer it.
const PAUSE_MS = 700;

// Thrown when an action cannot go ahead because somebody else has acted first.
export class Overtaken extends Error {}

// A question is about the view in which it was asked, so the Back button cancels it.
addEventListener('hashchange', () => byId('decision').close());

export const field = (label, control, hint) => html('label', {}, label, control, hint && html('small', { class: 'quiet' }, hint));

// `act` gets the form's values and returns the message to show. If it fails, the form stays open and shows the error.
export function ask({ title, effect, fields, verb, style, act }) {
  const dialog = byId('decision'), problem = html('p', { class: 'problem', role: 'alert' });
  const submit = html('button', { class: style, disabled: true }, verb);
  const actions = html('div', { class: 'actions' }, button('Cancel', () => dialog.close()), submit);
  const onsubmit = async (submitted) => {
    submitted.preventDefault();
    submit.disabled = true;
    submit.textContent = 'Working…';
    try {
      toast(await act(Object.fromEntries(new FormData(form))));
      if (form.isConnected) dialog.close();
    } catch (error) {
      problem.textContent = sentence(error.message);
      if (!form.isConnected || !dialog.open) toast(problem.textContent);
      else if (error instanceof Overtaken) {
        actions.replaceChildren(button('Close', () => dialog.close()));
        actions.firstChild.focus();
      }
    }
    submit.disabled = false;
    submit.textContent = verb;
    releaseRows();
  };
  // The Enter that opened the dialog may still be held down.
  const onkeydown = (pressed) => void (pressed.key === 'Enter' && pressed.repeat && pressed.preventDefault());
  const heading = html('h2', { id: 'decision-title' }, title);
  const form = html('form', { class: 'opening', onsubmit, onkeydown }, heading, effect && html('p', { class: 'quiet' }, effect), fields, problem, actions);
  dialogBody(dialog).replaceChildren(form);
  if (!dialog.open) dialog.showModal();
  setTimeout(() => {
    form.classList.remove('opening');
    submit.disabled = false;
  }, PAUSE_MS);
}

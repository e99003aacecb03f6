// Changing an event while it runs.
import { ask, field } from './decisions.js';
import { html } from './dom.js';
import { count, typedNumber } from './format.js';

const MODES = { enforce: 'Enforce: disconnect at once', observe: 'Observe: wait for a decision' };

export function changeEvent(view) {
  const { event, settings, enrolled, feeds } = view.event;
  const number = (key) => html('input', { name: key, value: count(settings[key]), required: true, autocomplete: 'off' });
  const modes = Object.entries(MODES).map(([value, label]) => html('option', { value, selected: value === settings.mode }, label));
  const fields = [
    field('Mode', html('select', { name: 'mode' }, modes), 'Suspects who are waiting stay suspects.'),
    field('Capacity in users', number('users'), `${count(enrolled)} are enrolled. It can only grow.`),
    field('Most feeds', number('max_feeds'), `${count(feeds)} are in use. It can only grow.`),
    field('Delay in segments', number('delay_segments'), 'How far the pirates lag the edge.'),
  ];
  const act = async (typed) => {
    const changes = Object.entries(typed).map(([key, text]) => [key, typedNumber(text)]).filter(([key, value]) => value !== settings[key]);
    if (!changes.length) return 'Nothing was changed.';
    await view.ask([], { method: 'PATCH', body: Object.fromEntries(changes) });
    return `${event} is changed.`;
  };
  ask({ title: `Settings of ${event}`, fields, verb: 'Save', style: 'primary', act });
}

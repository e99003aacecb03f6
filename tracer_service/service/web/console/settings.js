// Changing an event while it runs.
import { html } from './dom.js';
import { count, typedNumber } from './format.js';
import { ask, field, Overtaken } from './question.js';

const MODES = { enforce: 'Enforce: disconnect at once', observe: 'Observe: wait for a decision' };
const LABELS = { mode: 'Mode', users: 'Capacity in users', max_feeds: 'Most feeds', delay_segments: 'Delay in segments' };

// The service's errors start with the setting's API name. Replace that with the form's label.
const withLabels = (message) => message.replace(/^\w+/, (key) => (Object.hasOwn(LABELS, key) ? `“${LABELS[key]}”` : key));

export const mayChange = (view) => view.isAdmin && !view.event.closed;

export function endMatch(view) {
  const { event, ended } = view.event;
  const act = async () => {
    const isOver = (await view.ask(['end'], { method: ended ? 'DELETE' : 'PUT' })).ended;
    return isOver ? `${event} is over.` : `${event} is monitored again.`;
  };
  const effect = ended
    ? 'A stalled stream and silent feeds raise alerts again.'
    : 'A stalled stream and silent feeds no longer raise alerts. The event still takes detections and recordings, and the origin’s next new segment undoes this.';
  ask({ title: ended ? `Is ${event} still on?` : `Is ${event} over?`, effect, verb: ended ? 'Resume' : 'End the match', style: 'primary', act });
}

export function changeEvent(view) {
  const { event, settings, enrolled, feeds } = view.event;
  const number = (key) => html('input', { name: key, value: count(settings[key]), required: true, autocomplete: 'off' });
  const modes = Object.entries(MODES).map(([value, label]) => html('option', { value, selected: value === settings.mode }, label));
  const fields = [
    field(LABELS.mode, html('select', { name: 'mode' }, modes), 'Suspects who are waiting stay suspects.'),
    field(LABELS.users, number('users'), `Enrolled: ${count(enrolled)}. It can only grow.`),
    field(LABELS.max_feeds, number('max_feeds'), `In use: ${count(feeds)}. It can only grow.`),
    field(LABELS.delay_segments, number('delay_segments'), 'How far the pirates lag the edge.'),
  ];
  const act = async (typed) => {
    const changes = Object.entries(typed).map(([key, text]) => [key, typedNumber(text)]).filter(([key, value]) => value !== settings[key]);
    const expect = Object.fromEntries(Object.keys(typed).map((key) => [key, settings[key]]));
    try {
      // Send the request even if nothing changed, so that the operator is told if the form's values are out of date.
      await view.ask([], { method: 'PATCH', body: { ...Object.fromEntries(changes), expect } });
    } catch (error) {
      const present = error.status === 409 && (await view.ask(['overview'])).settings;
      const cause = withLabels(error.message);
      if (!present || Object.keys(expect).every((key) => present[key] === expect[key])) throw new Error(cause);
      throw new Overtaken(`Somebody changed the settings after this form was opened: ${cause}. Close it and open it again.`);
    }
    return changes.length ? `${event} is changed.` : 'Nothing was changed.';
  };
  ask({ title: `Settings of ${event}`, fields, verb: 'Save', style: 'primary', act });
}

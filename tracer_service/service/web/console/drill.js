// The Stream tab's card for drills.
import { refreshNow } from './address.js';
import { button, card, dot, html, name, quiet, reporting, withCode } from './dom.js';
import { clock, plural, sentence } from './format.js';
import { ask, field } from './question.js';

const RESULTS = { running: ['Running', ''], passed: ['Passed', 'good'], failed: ['Failed', 'bad'] };
const LINK_TONES = { passed: 'good', failed: 'bad', running: 'warn' };

export function drill(view) {
  const { plan, drills: [latest], warnings } = view.drilled, { event } = view;
  const mayAct = view.mayDecide && !event.closed;
  const run = mayAct && plan && latest?.state !== 'running' && button('Run a drill', () => reporting(start(view)), 'primary');
  const setUp = mayAct && view.isAdmin && button(plan ? 'Drill settings' : 'Set up a drill', () => changePlan(view));
  const repeats = plan?.every_seconds && `It repeats ${plural(Math.round(plan.every_seconds / 6) / 10, 'minute')} after each one, while the stream is on air.`;
  const advice = !plan && !view.isAdmin && withCode(`An admin must first give the edge’s address, here or with \`tracer drill ${event.event} EDGE_URL\`.`);
  const about = html('p', { class: 'quiet' }, 'A drill plays a test account as a pirate would, and waits until it is cut off. ', repeats, advice);
  const body = html('div', { id: 'drill' }, about, latest ? result(latest) : html('p', {}, 'No drill has been run.'), latest && warnings.map((each) => html('p', {}, dot('warn'), each)));
  return card('Drill', html('div', { class: 'title' }, html('h2', {}, 'Drill'), html('div', { class: 'actions' }, setUp, run)), body);
}

function result({ state, started, seconds, links, cause }) {
  const [label, tone] = RESULTS[state];
  const link = (each) =>
    html('li', { class: each.state }, dot(LINK_TONES[each.state] ?? ''), html('span', {}, each.title, each.state === 'failed' && [': ', html('b', {}, 'no. '), name(withCode(sentence(cause)))]), each.seconds !== null && quiet(`${each.seconds.toFixed(1)} s`));
  return [html('p', {}, dot(tone), html('b', {}, label), ' ', quiet(`Started at ${clock(started)}; ${Math.round(seconds)} s.`)), html('ol', {}, links.map(link))];
}

const start = (view) => view.ask(['drills'], { method: 'POST' }).then(refreshNow);

function changePlan(view) {
  const { plan } = view.drilled, input = (attributes) => html('input', { autocomplete: 'off', ...attributes });
  const fields = [
    field('The edge’s address', input({ name: 'url', required: true, placeholder: 'https://edge.example', value: plan?.url }), 'The one that your viewers use. A watcher must be able to reach it.'),
    field('Minutes between drills', input({ name: 'minutes', type: 'number', min: 0, step: 'any', value: plan?.every_seconds ? plan.every_seconds / 60 : false }), 'Leave it empty to run drills only by hand.'),
    field([html('input', { type: 'checkbox', name: 'session', checked: plan?.kind === 'session' }), 'Viewers get session tokens']),
  ];
  const act = async (typed) => {
    const body = { url: typed.url, kind: typed.session ? 'session' : null, every_seconds: Math.round(60 * typed.minutes) || null };
    await view.ask(['drill-plan'], { method: 'PUT', body });
    refreshNow();
    return 'The drill’s settings are saved.';
  };
  ask({ title: 'Drill settings', fields, verb: 'Save', style: 'primary', act });
}

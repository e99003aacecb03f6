// The form for an event's policy on shared links.

import { html } from './dom.js';
import { typedNumber } from './format.js';
import { ask, field, Overtaken } from './question.js';

const LIMIT = 'Most networks in a minute';

export async function changeSharing(view) {
  const place = location.hash, shown = await view.ask(['sharing']);
  if (place !== location.hash) return;
  const fields = [
    field(LIMIT, html('input', { name: 'max_networks', value: shown.max_networks, inputmode: 'numeric', required: true, autocomplete: 'off' }), 'From 2 to 250. An account that is used from more becomes a suspect.'),
    field([html('input', { type: 'checkbox', name: 'disconnect', checked: shown.disconnect }), 'Disconnect without asking'], null, 'Only in enforce mode. A shared link is no watermark evidence, so the limit on false accusations does not cover it.'),
  ];
  const act = async (typed) => {
    const wanted = { max_networks: typedNumber(typed.max_networks), disconnect: Boolean(typed.disconnect) }, present = await view.ask(['sharing']);
    if (Object.keys(wanted).some((key) => present[key] !== shown[key])) throw new Overtaken('Somebody changed the policy after this form was opened. Close it and open it again.');
    await view.ask(['sharing'], { method: 'PATCH', body: wanted }).catch((error) => Promise.reject(new Error(error.message.replace(/^max_networks/, `“${LIMIT}”`))));
    return 'The policy on shared links is saved.';
  };
  ask({ title: `Shared links in ${view.event.event}`, fields, verb: 'Save', style: 'primary', act });
}

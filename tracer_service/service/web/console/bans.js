// The tab of bans. They apply to every event.

import { call } from './api.js';
import { banButton } from './decisions.js';
import { card, html, name, notice, quiet, table, tag } from './dom.js';
import { clock, count } from './format.js';
import { filterBox, loadPage, pager } from './paging.js';
import { userLink } from './user.js';

// The list can be long, so it is fetched again only after this time, or when its length changes.
const FRESH_SECONDS = 15;
let fetched = { time: -Infinity };

export const bans = {
  title: 'Bans',
  holdsRows: true,
  badge: (event) => tag(count(event.bans)),
  async load(view) {
    if (fetched.all?.length !== view.event.bans || view.now - fetched.time > FRESH_SECONDS) {
      fetched = { time: view.now, all: (await call(['bans'], { patient: true })).bans.toReversed() };
    }
    const page = await loadPage(({ q = '', start, count: size }) => {
      const matching = fetched.all.filter((ban) => `${ban.user}\n${ban.by}\n${ban.note}`.toLowerCase().includes(q.trim().toLowerCase()));
      return { bans: matching.slice(start, start + size), total: matching.length };
    });
    return { page };
  },
  draw(view) {
    if (!view.event.bans) return card('Bans', notice('Nobody is banned', html('p', {}, 'A ban applies to every event. Open a user to ban them.')));
    const columns = [
      { name: 'user', heading: 'User', cell: (ban) => userLink(ban.user) },
      { name: 'when', heading: 'Since', cell: (ban) => quiet(clock(ban.time)) },
      { name: 'feed', heading: 'By', cell: (ban) => name(ban.by) },
      { name: 'cause', heading: 'Note', cell: (ban) => name(ban.note) },
      { name: 'decide', heading: html('span', { class: 'unseen' }, 'Actions'), cell: (ban) => html('div', { class: 'actions' }, banButton(view, { user: ban.user, ban })) },
    ];
    const rows = view.page.total ? table('bans', columns, view.page.bans, (ban) => ban.user, { hold: 'always' }) : html('p', { class: 'quiet' }, 'Nobody matches.');
    return card('Bans', html('div', { class: 'toolbar' }, filterBox('Filter user, operator or note'), quiet('These accounts get no token in any event.')), rows, pager(view.page));
  },
};

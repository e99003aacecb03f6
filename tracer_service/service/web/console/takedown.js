// The dialog with a source's takedown notice.

import { button, byId, dialogBody, html, name, toast } from './dom.js';
import { inFileName, save } from './downloads.js';

export async function showTakedown(view, feed) {
  const place = location.hash, notice = await view.ask(['sources', feed, 'takedown']), dialog = byId('decision');
  if (place !== location.hash) return;
  const text = html('textarea', { id: 'takedown', rows: 14, spellcheck: 'false', 'aria-label': 'The notice' }, notice.text);
  const copy = async () => {
    text.select();
    // Browsers offer the clipboard only to pages on HTTPS or localhost.
    const isCopied = await (navigator.clipboard?.writeText(text.value).then(() => true, () => false) ?? document.execCommand('copy'));
    toast(isCopied ? 'The notice is copied.' : 'The browser refused to copy. The notice is selected, so copy it yourself.');
  };
  const download = () => {
    const edited = html('pre', {}, text.value).outerHTML;
    save(`takedown-${view.event.event}-${inFileName(feed)}.html`, 'text/html', [notice.html.replace(/<pre>.*<\/pre>/s, () => edited)]);
  };
  dialogBody(dialog).replaceChildren(
    html('h2', { id: 'decision-title', tabindex: -1, autofocus: true }, 'Takedown notice for ', name(feed)),
    html('p', { class: 'quiet' }, 'Nothing is sent for you. Fill in the brackets, and check that no address holds a password of yours and no picture shows a subscriber’s id.'),
    text,
    html('div', { class: 'actions' }, button('Close', () => dialog.close()), button(notice.has_pictures ? 'Download with pictures' : 'Download', download), button('Copy', copy, 'primary')),
  );
  if (!dialog.open) dialog.showModal();
}

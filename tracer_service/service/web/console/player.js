// The player for the test viewer of `tracer up`. The stream's address is in the URL's fragment.
const CHECK_MS = 2000;
const REFUSALS = { 401: 'This viewer’s token has expired.', 403: 'This viewer has been cut off.', 404: 'The stream is not on air.' };

const address = location.hash.slice(1), video = document.querySelector('video'), state = document.getElementById('state');
const plays = video.canPlayType('application/vnd.apple.mpegurl');

// A video element does not report why it stopped, so ask the edge.
async function check() {
  const reply = await fetch(address, { cache: 'no-store' }).catch(() => null);
  const problem = reply?.ok ? '' : (REFUSALS[reply?.status] ?? 'The edge does not answer.');
  const playing = plays ? 'This is the watermarked stream, as a subscriber gets it.' : `This browser cannot play HLS by itself. Use Safari or a recent Chrome, or open this in VLC: ${address}`;
  state.textContent = problem || playing;
  state.className = problem ? 'problem' : 'quiet';
  if (problem) video.pause();
  else if (plays && (!video.src || video.error)) video.src = address;
  setTimeout(check, CHECK_MS);
}

if (/^https?:\/\//.test(address)) check();
else state.textContent = 'Open this page by the address that tracer up prints.';
addEventListener('hashchange', () => location.reload());

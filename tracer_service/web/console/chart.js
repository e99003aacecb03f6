// Score paths climbing toward the threshold, with the tainted stretches shaded.
import { svg } from './dom.js';
import { count, score } from './format.js';

const MARGIN = { left: 38, right: 118, top: 10, bottom: 24 };
const LABEL_HEIGHT = 14;
const LABELLED_LEADERS = 5;

export function drawChart(canvas, chart, onUser) {
  const { width, height } = canvas.getBoundingClientRect();
  if (!chart || !width) return canvas.replaceChildren();
  const right = width - MARGIN.right, bottom = height - MARGIN.bottom;
  const paths = chart.paths.filter((path) => path.points.length);
  const values = [...chart.boundary, ...paths.flatMap((path) => path.points)].map((point) => point[1]);
  const high = 1.08 * values.reduce((a, b) => Math.max(a, b), 1);
  const low = Math.max(values.reduce((a, b) => Math.min(a, b), 0), -0.35 * high);
  const x = (place) => MARGIN.left + ((right - MARGIN.left) * place) / Math.max(chart.places - 1, 10);
  const y = (value) => bottom - ((bottom - MARGIN.top) * (Math.max(value, low) - low)) / (high - low);
  const line = (points) => points.map(([place, value]) => `${x(place).toFixed(1)},${y(value).toFixed(1)}`).join(' ');

  const levels = ticks(low, high, 6).flatMap((value) => [
    svg('line', { class: 'grid', x1: MARGIN.left, x2: right, y1: y(value), y2: y(value) }),
    svg('text', { x: MARGIN.left - 8, y: y(value) + 4, 'text-anchor': 'end' }, count(value)),
  ]);
  const stride = Math.max(Math.ceil(chart.segments.length / Math.max((right - MARGIN.left) / 110, 1)), 1);
  const segments = chart.segments
    .filter(([place], index) => index % stride === 0 && x(place) < right - 20)
    .map(([place, segment]) => svg('text', { x: x(place), y: height - 6, 'text-anchor': 'middle' }, count(segment)));
  const tainted = chart.tainted.map(([first, stop]) => {
    const span = Math.max(Math.min(x(stop), right) - x(first), 1.5);
    return svg('rect', { class: 'tainted', x: x(first), y: MARGIN.top, width: span, height: bottom - MARGIN.top });
  });

  const threshold = chart.boundary.at(-1);
  // The next label goes no higher than this, so that they never overlap.
  let free = threshold ? y(threshold[1]) + LABEL_HEIGHT : MARGIN.top;
  let leaders = 0;
  const drawn = paths.map((path) => {
    const [place, value] = path.points.at(-1);
    const labelled = !path.accused && leaders++ < LABELLED_LEADERS;
    const labelY = Math.max(y(value), free);
    if (labelled) free = labelY + LABEL_HEIGHT;
    const kind = path.accused ? 'accused' : labelled ? 'leading' : 'leading faint';
    return svg(
      'g',
      { class: kind, click: () => onUser(path.user) },
      svg('title', {}, `${path.user}: ${score(value)}`),
      svg('polyline', { points: line(path.points) }),
      svg('circle', { cx: x(place), cy: y(value), r: path.accused ? 4 : 2.5 }),
      labelled && labelY < bottom && svg('text', { x: right + 9, y: labelY + 4 }, shortened(path.user)),
    );
  });

  canvas.replaceChildren(
    ...tainted,
    ...levels,
    ...segments,
    svg('text', { x: right + 9, y: height - 6 }, 'segment'),
    svg('polyline', { class: 'boundary', points: line(chart.boundary) }),
    ...(threshold ? [svg('text', { x: right + 9, y: y(threshold[1]) + 4 }, `η₁ = ${score(threshold[1])}`)] : []),
    ...drawn.reverse(),
  );
}

function shortened(user) {
  const letters = [...user];
  return letters.length > 15 ? `${letters.slice(0, 14).join('')}…` : user;
}

// Round values between low and high, about `wanted` of them.
function ticks(low, high, wanted) {
  const rough = (high - low) / wanted, unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step + 0);
}

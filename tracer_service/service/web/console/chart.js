// The chart of scores and the threshold against the time of day. Only accused users are labelled.
import { go } from './address.js';
import { byId, html, show, svg } from './dom.js';
import { count, score, timeOfDay } from './format.js';

const MARGIN = { left: 34, right: 10, top: 8, bottom: 36 };
const LABEL = { rows: 5, height: 13, letter: 8, letters: 18 };
const TICK_WIDTH = 95;

let latest;
// Redraw on resize. This also makes the first drawing, because the element has no size until it is in the page.
const sizes = new ResizeObserver(([{ target }]) => target.isConnected && show(target, drawing(latest, target)));

export function chart(paths) {
  latest = paths;
  const shown = byId('chart'), canvas = svg('svg', { id: 'chart', role: 'img', 'aria-label': 'Scores over time, and the threshold' }, shown ? drawing(paths, shown) : []);
  queueMicrotask(() => {
    if (!canvas.isConnected) return;
    sizes.disconnect();
    sizes.observe(canvas);
  });
  return html('div', { class: 'plot' }, canvas);
}

function drawing(data, canvas) {
  const { width, height } = canvas.getBoundingClientRect();
  if (!width) return [];
  const paths = data.paths.filter((path) => path.points.length), { first } = data;
  const right = width - MARGIN.right, bottom = height - MARGIN.bottom;
  const x = (place) => MARGIN.left + ((right - MARGIN.left) * (Math.max(place, first) - first)) / Math.max(data.places - 1 - first, 10);
  const labels = placeLabels(paths.filter((path) => path.accused), x, width);
  const top = MARGIN.top + LABEL.height * Math.max(0, ...[...labels.values()].map((label) => label.row + 1));
  const values = [...data.boundary, ...paths.flatMap((path) => path.points)].map((point) => point[1]);
  const high = 1.08 * values.reduce((a, b) => Math.max(a, b), 1);
  const low = Math.max(values.reduce((a, b) => Math.min(a, b), 0), -0.35 * high);
  const y = (value) => bottom - ((bottom - top) * (Math.max(value, low) - low)) / (high - low);
  const line = (points) => points.map(([place, value]) => `${x(place).toFixed(1)},${y(value).toFixed(1)}`).join(' ');

  const levels = ticks(low, high, 5).map((value) => [
    svg('line', { class: 'grid', x1: MARGIN.left, x2: right, y1: y(value), y2: y(value) }),
    svg('text', { x: MARGIN.left - 8, y: y(value) + 4, 'text-anchor': 'end' }, count(value)),
  ]);
  const tainted = data.tainted.map(([start, stop]) =>
    svg('rect', { class: 'tainted', x: x(start), y: top, width: Math.max(Math.min(x(stop), right) - x(start), 1.5), height: bottom - top }),
  );
  const drawn = paths.map((path) => {
    const [place, value] = path.points.at(-1), label = labels.get(path), labelY = label && top - 4 - LABEL.height * label.row;
    return svg(
      'g',
      { class: path.accused ? 'accused' : 'leading', 'data-key': path.user, onclick: () => go({ user: path.user }) },
      svg('title', {}, `${path.user}: ${score(value)}`),
      svg('polyline', { points: line(path.points) }),
      svg('circle', { cx: x(place), cy: y(value), r: path.accused ? 4 : 2 }),
      label && svg('line', { x1: x(place), x2: x(place), y1: y(value), y2: labelY - 8 }),
      label && svg('text', { x: label.end, y: labelY, 'text-anchor': 'end' }, label.text),
    );
  });
  const threshold = data.boundary.at(-1);
  return [
    svg('g', { 'data-key': ' axes' }, tainted, levels, timeAxis(data, x, right, height)),
    svg('polyline', { class: 'boundary', points: line(data.boundary) }),
    drawn.reverse(),
    threshold && svg('text', { class: 'level', x: MARGIN.left + 4, y: y(data.boundary[0][1]) + 14 }, `threshold ${score(threshold[1])}`),
  ];
}

// Places the latest catches first, each in the lowest row with space. A catch that fits nowhere has only a tooltip.
function placeLabels(accused, x, width) {
  const labels = new Map(), free = Array(LABEL.rows).fill(Infinity);
  for (const path of accused.toSorted((a, b) => b.points.at(-1)[0] - a.points.at(-1)[0])) {
    const letters = [...path.user], text = letters.length > LABEL.letters ? `${letters.slice(0, LABEL.letters - 1).join('')}…` : path.user;
    const span = LABEL.letter * text.length, left = Math.min(Math.max(x(path.points.at(-1)[0]) - 3 - span, 0), width - span);
    const row = free.findIndex((edge) => left + span + 6 <= edge);
    if (row < 0) continue;
    free[row] = left;
    labels.set(path, { text, end: left + span, row });
  }
  return labels;
}

function timeAxis({ segments, times }, x, right, height) {
  let free = 0;
  return segments.map(([place, segment]) => {
    if (x(place) < free || x(place) > right - 22) return null;
    free = x(place) + TICK_WIDTH;
    const at = { x: x(place), 'text-anchor': 'middle' };
    return [
      times.length > 0 && svg('text', { ...at, class: 'time', y: height - 19 }, timeOfDay(1000 * timeAt(times, place))),
      svg('text', { ...at, class: 'segment', y: height - 4 }, `#${count(segment)}`),
    ];
  });
}

function timeAt(times, place) {
  const next = times.findIndex(([at]) => at >= place);
  if (next <= 0) return times.at(next)[1];
  const [[from, early], [to, late]] = times.slice(next - 1);
  return early + ((late - early) * (place - from)) / (to - from);
}

// Returns about `wanted` round values between low and high.
function ticks(low, high, wanted) {
  const rough = (high - low) / wanted, unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step + 0);
}

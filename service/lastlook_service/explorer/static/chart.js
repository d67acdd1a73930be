// A line chart in SVG. It is drawn at its box's width in pixels, so that text never shrinks.

import { svg } from "./dom.js";
import { plain, roundStep } from "./format.js";

const HEIGHT = 250;
const LABEL_WIDTH = 84;
const DIGIT_WIDTH = 7;
const MARGIN = { top: 20, bottom: 44, side: 12 };

/**
 * Draw `lines`, each {name, points: [[x, y]], now: y, inWords(y)}, against `axis`, with a dot where
 * each crosses `axis.now`. A null y is a side that is not quoted, which happens only at the ends.
 */
export function drawChart(box, title, axis, lines) {
  const width = box.clientWidth;
  const [top, bottom] = [MARGIN.top, HEIGHT - MARGIN.bottom];
  const quoted = lines.map(({ points }) => points.filter(([, y]) => y !== null));
  const values = quoted.flat().map(([, y]) => y);
  const yTicks = ticksAround(Math.min(0, ...values), Math.max(0, ...values), 6);
  const [low, high] = axis.range;
  const xRoom = widest(ticksAround(low, high, width / 60));
  const xCount = width / Math.max(60, xRoom + 2 * MARGIN.side);
  const xTicks = ticksAround(low, high, xCount).filter((x) => low <= x && x <= high);
  const left = MARGIN.side + Math.max(widest(yTicks), xRoom / 2);
  const right = width - Math.max(MARGIN.side, xRoom / 2);
  const toX = scale(axis.range, [left, right]);
  const toY = scale([yTicks[0], yTicks.at(-1)], [bottom, top]);
  const xTitle = `${axis.name} (${axis.unit})`;
  const label = `${title}, against ${xTitle}`;
  const chart = svg("svg", { width, height: HEIGHT, role: "img", "aria-label": label });

  for (const tick of yTicks) {
    const y = toY(tick);
    chart.append(
      svg("line", { class: tick ? "grid" : "zero", x1: left, x2: right, y1: y, y2: y }),
      svg("text", { x: left - 8, y: y + 4, "text-anchor": "end" }, plain(tick)),
    );
  }
  const centred = (x, y, text) => svg("text", { x, y, "text-anchor": "middle" }, text);
  chart.append(
    ...xTicks.map((tick) => centred(toX(tick), bottom + 18, plain(tick))),
    centred((left + right) / 2, HEIGHT - 6, xTitle),
  );

  lines.forEach(({ name }, index) => {
    const points = quoted[index].map((point) => [toX(point[0]), toY(point[1])]).join(" ");
    chart.append(svg("polyline", { class: name, points }));
  });
  box.replaceChildren(chart);

  const x = toX(axis.now);
  chart.append(svg("line", { class: "cursor", x1: x, x2: x, y1: top, y2: bottom }));
  // The lower dot is labelled below and the upper above, so that the labels never collide.
  // Where there is room, a label goes left or right so as not to lie across its line.
  const dots = lines.filter(({ now }) => now !== null).sort((one, other) => other.now - one.now);
  const falls = quoted[0][0]?.[1] >= quoted[0].at(-1)?.[1];
  dots.forEach(({ name, now, inWords }, index) => {
    const roomAfter = x < right - LABEL_WIDTH;
    const [y, above] = [toY(now), dots.length > 1 ? index === 0 : roomAfter === falls];
    const after = x < left + LABEL_WIDTH || (roomAfter && above === falls);
    const place = {
      x: x + (after ? 6 : -6),
      y: y + (above ? -8 : 17),
      "text-anchor": after ? "start" : "end",
    };
    chart.append(
      svg("circle", { class: name, cx: x, cy: y, r: 4.5 }),
      svg("text", { class: `value ${name}`, ...place }, inWords(now)),
    );
  });
}

const widest = (ticks) => DIGIT_WIDTH * Math.max(...ticks.map((tick) => plain(tick).length));

function scale([low, high], [start, end]) {
  return (value) => start + ((value - low) / (high - low)) * (end - start);
}

/** About `count` round values, from at or below `low` to at or above `high`. */
function ticksAround(low, high, count) {
  const step = roundStep((high - low || 1) / Math.max(count, 2));
  const first = Math.floor(low / step);
  const length = Math.max(Math.ceil(high / step) - first, 1) + 1;
  return Array.from({ length }, (_, index) => Number(((first + index) * step).toPrecision(12)));
}

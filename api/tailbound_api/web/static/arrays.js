// Decisions and defined values: weights as bars, a schedule as a chart, and a matrix as a heat map.

import { axis, chart, colour, draw, literal } from "./charts.js";
import { h, table, tiles } from "./dom.js";
import { alike, number } from "./format.js";

export const SHOWN_ROWS = 12;
const WRITTEN = { rows: 40, columns: 16 }; // a larger heat map has colours alone
const TICKS = 6;

const labelled = (labels, values) => labels ?? values.map((_, at) => String(at));

const largest = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);

/** Each element of a vector or a matrix: its label, and a way to read it from a figure. */
export function places(values, labels, columns) {
  return values.flatMap((row, i) => {
    const label = labels?.[i] ?? String(i);
    if (!Array.isArray(row)) return [{ label, of: (figure) => figure[i] }];
    return row.map((_, j) => ({
      label: `${label}, ${columns?.[j] ?? j}`,
      of: (figure) => figure[i][j],
    }));
  });
}

/** A record of scalars, or of lists, as one record for each element. */
export function elements(name, { labels, column_labels, ...figures }) {
  const list = Object.values(figures).find(Array.isArray);
  if (!list) return [{ ...figures, name }];
  const at = (of) =>
    Object.entries(figures).map(([key, value]) => [key, Array.isArray(value) ? of(value) : value]);
  return places(list, labels, column_labels).map(({ label, of }) => ({
    ...Object.fromEntries(at(of)),
    name: `${name}[${label}]`,
  }));
}

function bar(value, low, high) {
  const element = h(value < 0 ? "span.negative" : "span");
  const share = (length) => `${(100 * length) / (high - low || 1)}%`;
  Object.assign(element.style, {
    marginLeft: share(Math.min(value, 0) - low),
    width: share(Math.abs(value)),
  });
  return element;
}

function bars({ name, kind, values, tail_values: tail, labels }) {
  const rows = labelled(labels, values).map((label, at) => ({ label, at, value: values[at] }));
  const sorted = kind === "bars" && rows.length > SHOWN_ROWS;
  if (sorted) rows.sort((a, b) => Math.abs(b.value) - Math.abs(a.value));
  const low = values.reduce((a, b) => Math.min(a, b), 0);
  const high = values.reduce((a, b) => Math.max(a, b), 0);
  const columns = [
    [h("code", name), "name"],
    [sorted ? "largest first" : "", "bar"],
    [tail ? "Mean" : "Value", "number"],
    ...(tail ? [["In the tail", "number"]] : []),
  ];
  const written = alike(Math.max(-low, high));
  const cells = ({ label, at, value }) => [
    label,
    bar(value, low, high),
    h("span", { title: value }, written(value)),
    ...(tail ? [written(tail[at])] : []),
  ];
  return table(columns, rows, cells, kind === "bars" ? SHOWN_ROWS : 200);
}

/** Steps in their own order, for each [name, values]. Labels may repeat or look like numbers. */
export function steps(title, labels, series) {
  const text = labelled(labels, series[0][1]).map((label) => literal(label.slice(0, 40)));
  const tickvals = [...text.keys()].filter((at) => at % Math.ceil(text.length / TICKS) === 0);
  const traces = series.map(([name, y], at) => ({
    name,
    x: [...text.keys()],
    y,
    text,
    mode: "lines",
    line: { shape: "hvh", width: 2, color: colour(at ? "tail" : "accent") },
    ...(!at && { fill: "tozeroy", fillcolor: colour("band") }),
    hovertemplate: "%{text}: %{y:.6~g}<extra></extra>",
  }));
  const element = chart(`${title}, in order`);
  element.classList.add("short");
  const ticks = { tickvals, ticktext: tickvals.map((at) => text[at]) };
  draw(element, traces, {
    showlegend: series.length > 1,
    xaxis: axis("", { ...ticks, showgrid: false, showline: true }),
    yaxis: axis(""),
  });
  return element;
}

function schedule(array) {
  const { name, labels, values, tail_values: tail } = array;
  const series = [["Mean", values], ...(tail ? [["In the tail", tail]] : [])];
  const figures = h("details", h("summary", "Values"), bars(array));
  return h("div.array", h("code", name), steps(name, labels, series), figures);
}

const tone = (value) => (value < 0 ? "tail" : "accent");

function writtenMap(title, values, rows, columns, size) {
  const written = alike(size);
  const cell = (value) => {
    const element = h("span.heat", { title: value }, value === 0 ? "0" : written(value));
    const share = `${(55 * Math.abs(value)) / (size || 1)}%`;
    element.style.background = `color-mix(in srgb, var(--${tone(value)}) ${share}, transparent)`;
    return element;
  };
  const headings = [[h("code", title), "name"], ...columns.map((label) => [label, "cell"])];
  return table(headings, [...rows.keys()], (at) => [rows[at], ...values[at].map(cell)]);
}

function paintedMap(title, values, rows, columns, size) {
  const [width, height] = [columns.length, rows.length];
  const canvas = h("canvas.heat", {
    width,
    height,
    role: "img",
    ariaLabel: `${title}, as colours`,
  });
  const [pen, above, below] = [canvas.getContext("2d"), colour("accent"), colour("tail")];
  values.forEach((row, i) =>
    row.forEach((value, j) => {
      [pen.globalAlpha, pen.fillStyle] = [Math.abs(value) / (size || 1), value < 0 ? below : above];
      pen.fillRect(j, i, 1, 1);
    }),
  );
  const span = (labels) => `${labels[0]} to ${labels.at(-1)}`;
  const extent = `Rows ${span(rows)}, columns ${span(columns)}. The darkest is ${number(size)}.`;
  const readout = h("p.muted", "Point at a cell to read it.");
  canvas.onpointermove = canvas.onpointerdown = ({ offsetX, offsetY }) => {
    const i = Math.floor((offsetY / canvas.clientHeight) * height);
    const j = Math.floor((offsetX / canvas.clientWidth) * width);
    if (values[i]?.[j] === undefined) return;
    readout.textContent = `${rows[i]}, ${columns[j]}: ${number(values[i][j], 6)}`;
  };
  return h("div.array", h("code", title), canvas, h("p.muted", extent), readout);
}

function matrix({ name, values, tail_values: tail, labels, column_labels }) {
  const [rows, columns] = [labelled(labels, values), labelled(column_labels, values[0])];
  const small = rows.length <= WRITTEN.rows && columns.length <= WRITTEN.columns;
  const size = largest([values, tail ?? []].flat(2));
  const map = (title, cells) =>
    (small ? writtenMap : paintedMap)(title, cells, rows, columns, size);
  return [map(name, values), tail && map(`${name}, in the tail`, tail)];
}

const DRAWINGS = { bars, schedule, matrix };

/** The numbers first, and then each array in the way that the server has chosen for it. */
export function drawn(arrays) {
  const numbers = arrays.filter(({ kind }) => kind === "number");
  const tile = ({ name, values, tail_values: tail }) => [
    h("code", name),
    number(values, 6),
    tail != null && `${number(tail, 6)} in the tail`,
  ];
  return [
    numbers.length > 0 && tiles(...numbers.map(tile)),
    arrays.map((array) => DRAWINGS[array.kind]?.(array)),
  ];
}

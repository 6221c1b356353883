// A sweep: its frontier and its points.

import { hasEnded, insist, watch } from "./api.js";
import { axis, chart, colour, draw, literal } from "./charts.js";
import { card, fill, h, pill, table } from "./dom.js";
import { count, number } from "./format.js";
import { heading } from "./heading.js";

const SOLVED = ["optimal", "completed"];
const PALETTE = "4e79a7 f28e2b 59a14f e15759 76b7b2 edc948 b07aa1 9c755f ff9da7 9a9a9a"
  .split(" ")
  .map((code) => `#${code}`);
const SHOWN_VARIABLES = 6;

async function drawFrontier(element, { parameter, points }, heldOut = []) {
  const ended = points.filter(hasEnded).sort((a, b) => a.value - b.value);
  const trace = (name, keep, settings) => {
    const own = ended.filter(keep);
    const [x, y, customdata] = ["value", "objective", "job"].map((key) =>
      own.map((point) => point[key]),
    );
    return {
      name,
      x,
      y,
      customdata,
      mode: "markers",
      hovertemplate: "%{x:.6~g}: %{y:.6~g}<extra></extra>",
      ...settings,
    };
  };
  const isSolved = (point) => SOLVED.includes(point.status);
  const solved = trace("Solved", isSolved, {
    mode: "lines+markers",
    marker: { size: 8, color: colour("accent") },
  });
  const unproved = trace("Not certified", (point) => !isSolved(point) && point.objective != null, {
    marker: { size: 8, symbol: "circle-open", color: colour("tail") },
  });
  const missing = trace("No solution", (point) => point.objective == null, {
    yaxis: "y2",
    marker: { size: 9, symbol: "x", color: colour("bad") },
    hovertemplate: "%{x:.6~g}: no solution<extra></extra>",
  });
  missing.y.fill(0);
  const held = {
    name: "Held out, ± 1 standard error",
    x: heldOut.map(([value]) => value),
    y: heldOut.map(([, { value }]) => value),
    error_y: { array: heldOut.map(([, each]) => each.standard_error), thickness: 1 },
    customdata: heldOut.map(([value]) => points.find((point) => point.value === value).job),
    mode: "lines+markers",
    line: { color: colour("tail"), dash: "dot" },
    hovertemplate: solved.hovertemplate,
  };
  const values = points.map((point) => point.value);
  await draw(
    element,
    [solved, held, unproved, missing].filter((each) => each.x.length),
    {
      xaxis: axis(literal(parameter), { showline: true, autorangeoptions: { include: values } }),
      yaxis: axis("Objective"),
      yaxis2: { overlaying: "y", visible: false, fixedrange: true, range: [-0.03, 1] },
    },
  );
  element.removeAllListeners?.("plotly_click");
  element.on?.("plotly_click", (event) => (location.hash = `#/jobs/${event.points[0].customdata}`));
}

/** How one variable's elements change along the frontier. Shares of a whole are stacked. */
function pathChart({ name, values, series, stacked, left_out }, parameter) {
  const traces = series.map(([label, y], at) => ({
    name: literal(label.slice(0, 40)),
    x: values,
    y,
    mode: stacked ? "lines" : "lines+markers",
    line: { color: PALETTE[at], width: stacked ? 0.5 : 2 },
    ...(stacked && { stackgroup: "shares" }),
    hovertemplate: "%{y:.5~g}",
  }));
  const element = chart(`${name} for each value of ${parameter}`);
  element.classList.add("tall");
  draw(element, traces, {
    showlegend: true,
    hovermode: "x unified",
    xaxis: axis(literal(parameter), { showline: true }),
    yaxis: axis(literal(name)),
  });
  const rest = `These change the most. The other ${number(left_out)} are in the downloads.`;
  return [element, left_out > 0 && h("p.muted", rest)];
}

function pointsTable({ parameter, points }) {
  const columns = [
    [h("code", parameter), "name"],
    ["Status", "word"],
    ["Objective", "number"],
  ];
  return table(columns, points, (point) => [
    h("a", { href: `#/jobs/${point.job}` }, number(point.value, 8)),
    [pill(point.status ?? point.state), point.error && h("p.muted", point.error)],
    number(point.objective, 6),
  ]);
}

export async function showSweep(view, signal, id) {
  const path = `sweeps/${id}`;
  const [top, status, list] = [h("div"), h("div.stack"), h("div")];
  const frontier = chart("The objective for each value of the number");
  frontier.classList.add("tall");
  const charts = h("div.column", card("Frontier", status, frontier));
  let last;
  for await (const sweep of watch(path, signal)) {
    const done = sweep.points.filter(hasEnded).length;
    if (!last) fill(view, top, h("div.columns.uneven", charts, card("Points", list)));
    if (last?.state !== sweep.state)
      fill(top, heading(path, sweep, sweep.points[0]?.job, hasEnded(sweep)));
    if (last?.state === sweep.state && last.done === done) continue;
    last = { state: sweep.state, done };
    const total = sweep.points.length;
    const solved = sweep.points.filter((point) => SOLVED.includes(point.status)).length;
    const text = `${solved} of ${count(total, "point")} solved. Choose one to see its decisions.`;
    fill(
      status,
      !hasEnded(sweep) && h("progress", { value: done / total, ariaLabel: "Progress" }),
      h("p.muted", text),
    );
    fill(list, pointsTable(sweep));
    const ending = hasEnded(sweep) && (await insist(`${path}/view`, { signal }));
    const paths = (ending.paths ?? []).filter(({ values }) => values.length > 1);
    const drawn = paths.slice(0, SHOWN_VARIABLES).map((each) => pathChart(each, sweep.parameter));
    if (drawn.length) charts.append(card("Decisions along the frontier", drawn));
    await drawFrontier(frontier, sweep, ending.held_out);
  }
}

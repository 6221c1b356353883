// A sweep: its frontier and its points.

import { hasEnded, watch } from "./api.js";
import { axis, chart, colour, draw, literal } from "./charts.js";
import { card, fill, h, pill, table } from "./dom.js";
import { count, number } from "./format.js";
import { heading } from "./heading.js";

const SOLVED = ["optimal", "completed"];

async function drawFrontier(element, { parameter, points }) {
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
  const values = points.map((point) => point.value);
  await draw(
    element,
    [solved, unproved, missing].filter((each) => each.x.length),
    {
      xaxis: axis(literal(parameter), { showline: true, autorangeoptions: { include: values } }),
      yaxis: axis("Objective"),
      yaxis2: { overlaying: "y", visible: false, fixedrange: true, range: [-0.03, 1] },
    },
  );
  element.removeAllListeners?.("plotly_click");
  element.on?.("plotly_click", (event) => (location.hash = `#/jobs/${event.points[0].customdata}`));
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
  let last;
  for await (const sweep of watch(path, signal)) {
    const done = sweep.points.filter(hasEnded).length;
    if (!last)
      fill(
        view,
        top,
        h("div.columns.uneven", card("Frontier", status, frontier), card("Points", list)),
      );
    if (last?.state !== sweep.state) fill(top, heading(path, sweep, sweep.points[0]?.job));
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
    await drawFrontier(frontier, sweep);
  }
}

// A result: its certificate, decisions, loss distributions and constraints.

import { SHOWN_ROWS, drawn, elements } from "./arrays.js";
import { axis, chart, colour, draw } from "./charts.js";
import { card, h, pill, table, tiles } from "./dom.js";
import { heldOut } from "./evaluation.js";
import { alike, count, duration, number, percent } from "./format.js";

const SHOWN_HISTOGRAMS = 4;
const HEIGHTS = { number: 1, schedule: 7, risk: 14 }; // in rows of a table, to balance the columns
const TITLES = {
  optimal: "Decisions",
  completed: "Decisions",
  infeasible: "Last point, not a solution",
  unbounded: "Last point, not a solution",
};
const URGENCY = ["in conflict", "violated", "not proved", "binding", "unknown", "slack"];

export const lacksOptimum = ({ status }) => status === "infeasible" || status === "unbounded";

export function headline({ objective, certificate, sense, timing, samples, holdout }) {
  const written = alike(objective.value, objective.gap || objective.tolerance);
  const exact = certificate.kind === "exact";
  const side = sense === "maximize" ? "higher" : "lower";
  const basis = count(certificate.samples, exact ? "scenario" : "fresh sample");
  return tiles(
    ["Objective", written(objective.value), sense === "maximize" ? "maximised" : "minimised"],
    holdout && [
      "Held out",
      number(holdout.objective.value),
      holdout.objective.standard_error != null &&
        `standard error ${number(holdout.objective.standard_error, 2)}`,
    ],
    ["Bound", written(objective.bound), objective.bound != null && `the optimum is no ${side}`],
    [
      "Gap",
      number(objective.gap, 2),
      objective.tolerance != null && `${number(objective.tolerance, 2)} allowed`,
    ],
    [
      "Certificate",
      exact ? "Exact" : `${percent(certificate.confidence)} confidence`,
      certificate.samples > 1 && `on ${basis}`,
    ],
    ["Time", duration(timing.total), samples > 0 && `${number(samples)} draws`],
  );
}

function secondStages({ recourse }, arrays) {
  const value = ([name, { mean, tail_mean }]) => ({
    name,
    kind: "number",
    values: mean,
    tail_values: tail_mean,
  });
  const tails = new Set(Object.values(recourse).map(({ level }) => percent(1 - level)));
  const legend =
    "These are decided once the scenario is known. Each is a mean over all scenarios, and over " +
    `the tail: the worst ${[...tails].join(" or ")} of its block's value.`;
  const all = [...Object.entries(recourse).map(value), ...arrays];
  return all.length > 0 && card("Second stage", drawn(all), h("p.muted", legend));
}

function marker(name, x, tone, xanchor) {
  const color = colour(tone);
  const line = { color, width: 1.5, dash: name === "VaR" ? "dot" : "solid" };
  const text = `${name} ${number(x, 4)}`;
  return {
    shape: { type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line },
    label: {
      x,
      y: 1,
      yref: "paper",
      text,
      xanchor,
      yanchor: "bottom",
      showarrow: false,
      font: { color },
    },
  };
}

function distribution(term) {
  const { edges, probabilities } = term.histogram;
  const x = probabilities.map((_, bin) => (edges[bin] + edges[bin + 1]) / 2);
  const isTail = term.cvar != null;
  const tones = x.map((middle) => colour(isTail && middle >= term.var ? "tail" : "body"));
  const width = x.map((_, bin) => 0.92 * (edges[bin + 1] - edges[bin]) || null);
  const hovertemplate = "%{y:.2%} near %{x:.4~g}<extra></extra>";
  const marks = isTail
    ? [marker("VaR", term.var, "ink", "right"), marker("CVaR", term.cvar, "tail", "left")]
    : [marker("Mean", term.mean, "ink", "center")];
  const element = chart(`The distribution of the argument of ${term.expression}`);

  draw(
    element,
    [{ type: "bar", x, y: probabilities, width, marker: { color: tones }, hovertemplate }],
    {
      margin: { l: 8, r: 12, t: 22, b: 8, pad: 3 },
      xaxis: axis(isTail ? "Loss" : "Value", { showgrid: false, showline: true }),
      yaxis: axis("Probability", { tickformat: ".1~%" }),
      shapes: marks.map((mark) => mark.shape),
      annotations: marks.map((mark) => mark.label),
    },
  );
  const tail =
    isTail && term.level != null && ` · the mean of the worst ${percent(1 - term.level)}`;
  return [h("p", h("code", term.expression), h("span.muted", tail)), element];
}

function risk({ risk_terms: terms }) {
  if (!terms.length) return null;
  const pictured = terms.filter((term) => term.histogram);
  const tails = pictured.filter((term) => term.cvar != null);
  const rows = terms.flatMap(({ expression, value, cvar, var: threshold, mean }) =>
    elements(expression, { value: value ?? cvar ?? mean, threshold, mean }),
  );
  const cells = (row) => [
    h("code", row.name),
    number(row.mean),
    number(row.threshold),
    number(row.value),
  ];
  const figures = table(
    { Term: "name", Mean: "number", VaR: "number", Value: "number" },
    rows,
    cells,
    SHOWN_ROWS,
  );
  const charts = (tails.length ? tails : pictured).slice(0, SHOWN_HISTOGRAMS).map(distribution);
  if (!charts.length) return card("Risk terms", figures);
  return card(tails.length ? "Loss distribution" : "Distribution", charts, figures);
}

function stateOf({ value, upper, tolerance, multiplier }, solved) {
  if (value == null || tolerance == null) return "unknown";
  if (value > tolerance) return "violated";
  if (upper == null || upper > tolerance) return "not proved";
  return (solved && multiplier) || value >= -tolerance ? "binding" : "slack";
}

/**
 * Faults first, then risk constraints, and long runs of plain rows last.
 * A conflict names whole constraints, so their rows go by their `own` states.
 */
function ranks({ state, own, exceedance, siblings }) {
  const [urgency, kind] = [URGENCY.indexOf(state), exceedance != null ? 0 : 1];
  if (state === "in conflict") return [urgency, URGENCY.indexOf(own), kind];
  return [Math.min(urgency, URGENCY.indexOf("binding")), kind, siblings > SHOWN_ROWS, urgency];
}

const byRanks = (a, b) => a.ranks.map((rank, at) => rank - b.ranks[at]).find(Boolean) ?? 0;

function constraints(result) {
  const solved = result.status === "optimal" && result.certificate?.kind === "exact";
  const rows = Object.entries(result.constraints)
    .flatMap(([name, figures]) =>
      elements(name, figures).map((row, _, { length }) => {
        const own = stateOf(row, solved);
        const state = result.conflict?.includes(name) ? "in conflict" : own;
        return { ...row, state, ranks: ranks({ ...row, state, own, siblings: length }) };
      }),
    )
    .sort(byRanks);
  if (!rows.length) return null;
  const random = rows.some((row) => row.exceedance != null);
  const columns = {
    Constraint: "name",
    State: "word",
    "Shadow price": "number",
    Slack: "number",
    ...(random && { Exceeded: "number" }),
  };
  const cells = (row) => [
    h("code", row.name),
    pill(row.state),
    number(row.multiplier, 4),
    number(row.value == null ? null : -row.value, 3),
    ...(random ? [percent(row.exceedance)] : []),
  ];
  const legend =
    "The shadow price is what the objective gains for each unit that the limit is relaxed. " +
    (random ? "Exceeded is the share of scenarios in which the loss itself passes the limit." : "");
  return card("Constraints", table(columns, rows, cells, SHOWN_ROWS), h("p.muted", legend));
}

/** The cards of a job's view in two columns, with any others last. */
export function resultColumns({ result, arrays }, ...others) {
  const part = (name) => arrays.filter((array) => array.part === name);
  const left = [
    card(TITLES[result.status] ?? "Best point so far", drawn(part("variables"))),
    secondStages(result, part("recourse")),
    part("defined").length > 0 && card("Defined", drawn(part("defined"))),
  ];
  const right = [heldOut(result), risk(result)];
  const height = ({ kind, values }) => HEIGHTS[kind] ?? 1 + Math.min(values.length, SHOWN_ROWS);
  const tall = arrays.reduce((sum, each) => sum + height(each), 0) > HEIGHTS.risk;
  (tall ? right : left).push(constraints(result), ...others);
  const columns = [left, right].filter((cards) => cards.some(Boolean));
  return h(
    columns.length > 1 ? "div.columns" : "div",
    columns.map((cards) => h("div.column", cards)),
  );
}

// A result: its certificate, decisions, loss distributions and constraints.

import { axis, chart, colour, draw } from "./charts.js";
import { card, h, pill, table, tiles } from "./dom.js";
import { alike, count, duration, number, percent } from "./format.js";

const SHOWN_ROWS = 12;
const SHOWN_HISTOGRAMS = 4;
const TITLES = {
  optimal: "Decisions",
  completed: "Decisions",
  infeasible: "Last point, not a solution",
  unbounded: "Last point, not a solution",
};
const URGENCY = ["in conflict", "violated", "not proved", "binding", "unknown", "slack"];

export const lacksOptimum = ({ status }) => status === "infeasible" || status === "unbounded";

/** Each element of a vector or a matrix: its label, and a way to read it from a figure. */
function places(values, labels, columns) {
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
function elements(name, { labels, column_labels, ...figures }) {
  const list = Object.values(figures).find(Array.isArray);
  if (!list) return [{ ...figures, name }];
  const at = (of) =>
    Object.entries(figures).map(([key, value]) => [key, Array.isArray(value) ? of(value) : value]);
  return places(list, labels, column_labels).map(({ label, of }) => ({
    ...Object.fromEntries(at(of)),
    name: `${name}[${label}]`,
  }));
}

export function headline({ objective, certificate, sense, timing, samples }) {
  const written = alike(objective.value, objective.gap || objective.tolerance);
  const exact = certificate.kind === "exact";
  const side = sense === "maximize" ? "higher" : "lower";
  const basis = count(certificate.samples, exact ? "scenario" : "fresh sample");
  return tiles(
    ["Objective", written(objective.value), sense === "maximize" ? "maximised" : "minimised"],
    ["Bound", written(objective.bound), objective.bound != null && `the optimum is no ${side}`],
    [
      "Gap",
      number(objective.gap, 2),
      objective.tolerance != null && `${number(objective.tolerance, 2)} allowed`,
    ],
    [
      "Certificate",
      exact ? "Exact" : `${percent(certificate.confidence)} confidence`,
      `on ${basis}`,
    ],
    ["Time", duration(timing.total), samples > 0 && `${number(samples)} draws`],
  );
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

function vector(name, nested, labels, columnLabels) {
  const values = nested.flat();
  const rows = places(nested, labels, columnLabels).map(({ label, of }) => ({
    label,
    value: of(nested),
  }));
  const sorted = rows.length > SHOWN_ROWS;
  if (sorted) rows.sort((a, b) => Math.abs(b.value) - Math.abs(a.value));
  const low = values.reduce((a, b) => Math.min(a, b), 0);
  const high = values.reduce((a, b) => Math.max(a, b), 0);
  const columns = [
    [h("code", name), "name"],
    [sorted ? "largest first" : "", "bar"],
    ["Value", "number"],
  ];
  const written = alike(Math.max(-low, high));
  const cells = ({ label, value }) => [
    label,
    bar(value, low, high),
    h("span", { title: value }, written(value)),
  ];
  return table(columns, rows, cells, SHOWN_ROWS);
}

function decisions({ variables, labels, column_labels = {}, status }) {
  const entries = Object.entries(variables);
  const scalars = entries.filter(([, value]) => !Array.isArray(value));
  const vectors = entries.filter(([, value]) => Array.isArray(value));
  const labelsOf = new Map(Object.entries(labels));
  const columnsOf = new Map(Object.entries(column_labels));
  return card(
    TITLES[status] ?? "Best point so far",
    scalars.length > 0 &&
      tiles(...scalars.map(([name, value]) => [h("code", name), number(value, 6)])),
    vectors.map(([name, values]) => vector(name, values, labelsOf.get(name), columnsOf.get(name))),
  );
}

function definitions({ defined = {}, defined_labels = {}, column_labels = {} }) {
  const labelsOf = new Map(Object.entries(defined_labels));
  const columnsOf = new Map(Object.entries(column_labels));
  const rows = Object.entries(defined).flatMap(([name, value]) =>
    elements(name, { value, labels: labelsOf.get(name), column_labels: columnsOf.get(name) }),
  );
  if (!rows.length) return null;
  const cells = (row) => [h("code", row.name), number(row.value, 6)];
  return card("Defined", table({ Name: "name", Value: "number" }, rows, cells, SHOWN_ROWS));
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
  const drawn = terms.filter((term) => term.histogram);
  const tails = drawn.filter((term) => term.cvar != null);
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
  const charts = (tails.length ? tails : drawn).slice(0, SHOWN_HISTOGRAMS).map(distribution);
  if (!charts.length) return card("Risk terms", figures);
  return card(tails.length ? "Loss distribution" : "Distribution", charts, figures);
}

function stateOf({ value, upper, tolerance, multiplier }, solved) {
  if (value == null || tolerance == null) return "unknown";
  if (value > tolerance) return "violated";
  if (upper == null || upper > tolerance) return "not proved";
  return (solved && multiplier) || value >= -tolerance ? "binding" : "slack";
}

function constraints(result) {
  const solved = result.status === "optimal" && result.certificate?.kind === "exact";
  const rows = Object.entries(result.constraints)
    .flatMap(([name, figures]) => elements(name, figures))
    .map((row) => ({
      ...row,
      state: result.conflict?.includes(row.name) ? "in conflict" : stateOf(row, solved),
    }))
    .sort((a, b) => URGENCY.indexOf(a.state) - URGENCY.indexOf(b.state));
  if (!rows.length) return null;
  const columns = {
    Constraint: "name",
    State: "word",
    "Shadow price": "number",
    Slack: "number",
    Exceeded: "number",
  };
  const cells = (row) => [
    h("code", row.name),
    pill(row.state),
    number(row.multiplier, 4),
    number(row.value == null ? null : -row.value, 3),
    percent(row.exceedance),
  ];
  const legend =
    "The shadow price is what the objective gains for each unit that the limit is relaxed. " +
    "Exceeded is the share of scenarios in which the loss itself passes the limit.";
  return card("Constraints", table(columns, rows, cells, SHOWN_ROWS), h("p.muted", legend));
}

/** The result's cards in two columns, with any others under the constraints. */
export function resultColumns(result, ...others) {
  const [left, right] = [
    h("div.column", decisions(result), constraints(result), definitions(result), others),
    risk(result),
  ];
  return right ? h("div.columns", left, h("div.column", right)) : left;
}

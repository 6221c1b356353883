// A plan: the planned method's steps, and its guarantee against the number of chains.

import { axis, chart, colour, draw, literal } from "./charts.js";
import { h, notes, table, tiles } from "./dom.js";
import { count, duration, number, percent } from "./format.js";

const SERIES = ["accent", "tail", "good", "muted"];
const STEPS = 80;
const WORST_CASE =
  "This is the paper's worst-case schedule, and not the run that Solve starts, unless you set " +
  "`method: planned`. Solve stops as soon as it can certify its answer, which is far sooner.";

/** Each [name, bound], the slowest to fall first. */
function tailBounds(plan) {
  const named = Object.entries(plan.violation).map(([name, bound]) => [
    `Violation of ${name}`,
    bound,
  ]);
  const summed = named.length > 1 ? plan.summed_violation : null;
  return [...named, ["Summed violation", summed], ["Suboptimality", plan.suboptimality]]
    .filter(([, bound]) => bound)
    .sort(([, a], [, b]) => a.rate - b.rate);
}

/** Where the plan's probability beats the exponential, it is Markov's, which holds for every N. */
const ceiling = ({ probability, rate }, chains) =>
  probability < 0.999 * Math.exp(-rate * chains) ? probability : 1;

function decayChart(bounds, chains) {
  const falling = bounds.filter(([, bound]) => bound.rate > 0).slice(0, SERIES.length);
  if (!falling.length) return null;
  const most = Math.max(6 / falling[0][1].rate, 2 * chains);
  const x = Array.from({ length: STEPS + 1 }, (_, step) => most ** (step / STEPS));
  const traces = falling.map(([name, bound], index) => ({
    name: literal(name.slice(0, 40)),
    x,
    y: x.map((each) => Math.min(Math.exp(-bound.rate * each), ceiling(bound, chains))),
    mode: "lines",
    line: { color: colour(SERIES[index]) },
    hovertemplate: "%{x:,.0f} chains: at most %{y:.2%}<extra></extra>",
  }));
  const tickvals = [0, 1, 2, 3, 4].map((tick) => 10 ** (tick * Math.ceil(Math.log10(most) / 4.99)));
  const ticktext = tickvals.map((value) => number(value));
  const element = chart("The bound on the chance of a miss, against the number of chains");
  const line = { color: colour("muted"), width: 1, dash: "dot" };
  const label = {
    text: ` ${count(chains, "chain")}`,
    textangle: 0,
    textposition: "start",
    xanchor: "left",
    yanchor: "bottom",
  };
  draw(element, traces, {
    showlegend: true,
    xaxis: axis("Chains, N", { type: "log", tickvals, ticktext }),
    yaxis: axis("Chance, at most", { range: [0, 1.04], tickformat: ".0%" }),
    shapes: [{ type: "line", x0: chains, x1: chains, yref: "paper", y0: 0, y1: 1, line, label }],
  });
  return element;
}

function guarantee(bounds, chains) {
  if (!bounds.length) return null;
  const columns = { Miss: "name", By: "number", Chance: "number", "Chains needed": "number" };
  const cells = ([name, bound]) => [
    name + (bound.basis === "estimated" ? " (estimated)" : ""),
    `≥ ${number(bound.threshold, 3)}`,
    `≤ ${percent(bound.probability)}`,
    number(bound.chains_needed),
  ];
  return [
    h("h3", "The chance that the chains' average misses"),
    decayChart(bounds, chains),
    table(columns, bounds, cells, 5),
    bounds[0][1].note && h("p.muted", bounds[0][1].note),
  ];
}

function constants(plan) {
  const given = Object.entries(plan.constants).map(([name, value]) => [
    name,
    value,
    plan.basis[name],
  ]);
  const derived = ["P1", "P2", "P3", "eta", "step_size"].map((name) => [name, plan[name]]);
  const cells = ([name, value, basis]) => {
    const values = [value].flat();
    const text = values
      .slice(0, 4)
      .map((each) => number(each))
      .join(", ");
    return [h("code", name), values.length > 4 ? `${text}, …` : text, basis];
  };
  const columns = { Constant: "name", Value: "number", Basis: "word" };
  return h("details", h("summary", "Constants"), table(columns, [...given, ...derived], cells));
}

export function planSummary(plan) {
  const guaranteed =
    plan.expected_error != null && `for a mean error of ${number(plan.expected_error, 3)}`;
  return [
    notes([WORST_CASE], "busy"),
    tiles(
      ["Steps per chain, K⋆", number(plan.iterations, 3), guaranteed],
      ["Step constant, γ⋆", number(plan.gamma), `steps of ${number(plan.step_size, 3)}`],
      [
        "Worst-case time",
        duration(plan.estimated_seconds),
        `with method: planned and ${count(plan.chains, "chain")}`,
      ],
    ),
    notes(plan.warnings),
    guarantee(tailBounds(plan), plan.chains),
    constants(plan),
  ];
}

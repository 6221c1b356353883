// The keys and functions of a problem, at hand in the editor.

import { h } from "./dom.js";

const KEYS = [
  ["name", "Shown in the list of jobs"],
  ["variables", "x: {size: 3, lower: 0, upper: 1, sum: 1}; also like, labels, start, max_norm"],
  ["data", "limit: 0.02, a list, {A: 1, B: 2}, or {file: assets.csv, index: ticker}"],
  ["scenarios", "{file: returns.csv}; also sheet, probability, returns: simple, transpose, pivot"],
  ["random", "r: {columns: all}, {column: d}, {distribution: normal, loc: 0, scale: 1}"],
  ["", "{values: [80, 100], probabilities: [0.3, 0.7]}, or {file: other.csv}"],
  ["define", "gain: r @ w"],
  ["recourse", "later: {variables: …, minimize: …, subject_to: …}; then use mean(later)"],
  ["minimize, maximize", "cvar(-gain, 0.95)"],
  ["subject_to", "risk: cvar(-gain, 0.95) <= limit; also >=, ==, and 0 <= x <= 1"],
  ["options", "{relative_tolerance: 1e-4, holdout: 0.2, time_limit: 60, seed: 1}"],
];
const FUNCTIONS = [
  ["Risk", "mean(v) cvar(loss,level) worst(loss) evar(loss,level) entropic(loss,aversion)"],
  ["", "variance(v) std(v) rms(v) cdar(loss,level)"],
  ["By element", "abs(x) pos(x) square(x) sqrt(x) exp(x) log(x) logistic(x) huber(x,M)"],
  ["", "maximum(x,y) minimum(x,y)"],
  ["Over elements", "sum(x) sum_squares(x) max(x) min(x) norm(x,p) log_sum_exp(x) quad_form(x,P)"],
  ["Shapes", "sum(x,axis=0) cumsum(x) diff(x) reshape(x,m,n) hstack(x,y) vstack(x,y)"],
  ["Labels", 'x["AAPL"] x[1:] assets.cap groups(assets.sector)'],
  ["Operators", "+ - * / ** @"],
];

const list = (rows, show) =>
  h(
    "dl.reference",
    rows.map(([name, text]) => show(name, text)),
  );

const calls = (text) => text.split(" ").map((call) => [h("code", call.replaceAll(",", ", ")), " "]);

export const reference = () =>
  h(
    "details",
    h("summary", "Keys and functions"),
    h(
      "div.limited",
      list(FUNCTIONS, (name, text) => [h("dt", name), h("dd", calls(text))]),
      list(KEYS, (name, text) => [h("dt", h("code", name)), h("dd", text)]),
    ),
  );

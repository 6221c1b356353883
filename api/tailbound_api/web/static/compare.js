// Two jobs side by side: their figures, their decisions, and where their problems differ.

import { insist } from "./api.js";
import { SHOWN_ROWS, elements, steps } from "./arrays.js";
import { card, fill, h, pill, table } from "./dom.js";
import { duration, moment, number } from "./format.js";
import { lacksOptimum } from "./result.js";

const SIDES = ["A", "B"];
const SAME = 1e-8; // a smaller relative change is rounding
const LONGEST_SETTING = 120;

async function fetched(id, signal) {
  const parts = ["", "/view", "/problem"].map((part) => insist(`jobs/${id}${part}`, { signal }));
  const [job, view, problem] = await Promise.all(parts);
  return { job, problem, ...view };
}

/** For two lists of [name, value]: each name of either, with its value in both. */
function paired(lists) {
  const [a, b] = lists.map((list) => new Map(list));
  return [...new Set([...a.keys(), ...b.keys()])].map((name) => [name, a.get(name), b.get(name)]);
}

function differences(title, lists, byChange) {
  const rows = paired(lists).map(([name, a, b]) => ({
    name,
    a,
    b,
    change: (b ?? NaN) - (a ?? NaN),
  }));
  if (!rows.length) return null;
  const size = ({ a, b }) => Math.abs((b ?? 0) - (a ?? 0));
  const sorted = byChange && rows.length > SHOWN_ROWS;
  if (sorted) rows.sort((first, second) => size(second) - size(first));
  const columns = [
    [[title, sorted && ", largest change first"], "name"],
    ...[...SIDES, "B − A"].map((heading) => [heading, "number"]),
  ];
  const cells = ({ name, a, b, change }) => [
    h("code", name),
    number(a),
    number(b),
    Number.isNaN(change) ? "–" : number(Math.abs(change) < SAME * Math.abs(a) ? 0 : change, 4),
  ];
  return table(columns, rows, cells, SHOWN_ROWS);
}

function summary(sides) {
  const figure = (read) => (side) =>
    number(lacksOptimum(side.result) ? null : read(side.result), 7);
  const rows = [
    ["Job", ({ job }) => h("a", { href: `#/jobs/${job.id}` }, job.name ?? job.id)],
    ["Submitted", ({ job }) => moment(job.created_at)],
    ["Status", ({ result }) => pill(result.status)],
    ["Objective", figure((result) => result.objective.value)],
    ["Bound", figure((result) => result.objective.bound)],
    sides.some(({ result }) => result.holdout) && [
      "Held out",
      figure((result) => result.holdout?.objective.value),
    ],
    ["Time", ({ result }) => duration(result.timing.total)],
  ].filter(Boolean);
  const columns = ["", ...SIDES].map((heading) => [heading, "name"]);
  return table(columns, rows, ([name, read]) => [name, ...sides.map(read)]);
}

function settings(value, path = "") {
  if (value?.constructor !== Object) return [[path, JSON.stringify(value)]];
  return Object.entries(value).flatMap(([key, each]) =>
    settings(each, path ? `${path}.${key}` : key),
  );
}

function problems(sides) {
  const rows = paired(sides.map(({ problem }) => settings(problem))).filter(([, a, b]) => a !== b);
  if (!rows.length) return h("p.muted", "The two problems are the same.");
  const cut = (text = "–") =>
    text.length > LONGEST_SETTING ? `${text.slice(0, LONGEST_SETTING)}…` : text;
  const columns = ["Where they differ", ...SIDES].map((heading) => [heading, "name"]);
  return table(columns, rows, (row) => row.map((text) => h("code", cut(text))), SHOWN_ROWS);
}

function arrays(sides, parts) {
  const named = ({ arrays: all }) =>
    all.filter(({ part }) => parts.includes(part)).map((array) => [array.name, array]);
  const flat = (array) => {
    if (!array) return [];
    const { name, values, labels, column_labels } = array;
    return elements(name, { values, labels, column_labels }).map((row) => [row.name, row.values]);
  };
  const pairs = paired(sides.map(named));
  const isNumber = ([, a, b]) => (a ?? b).kind === "number";
  const numbers = [1, 2].map((side) => pairs.filter(isNumber).flatMap((pair) => flat(pair[side])));
  const drawnPair = ([name, a, b]) => {
    const same =
      a && b && String(a.labels ?? a.values.length) === String(b.labels ?? b.values.length);
    const charted = same && a.kind === "schedule";
    const figures = differences(name, [flat(a), flat(b)], !charted);
    if (!charted) return figures;
    const series = [a, b].map(({ values }, at) => [SIDES[at], values]);
    const folded = h("details", h("summary", "Values"), figures);
    return h("div.array", h("code", name), steps(name, a.labels, series), folded);
  };
  return [differences("Name", numbers), pairs.filter((pair) => !isNumber(pair)).map(drawnPair)];
}

const prices = ({ result }) =>
  Object.entries(result.constraints)
    .flatMap(([name, figures]) => elements(name, figures))
    .map((row) => [row.name, row.multiplier]);

const terms = ({ result }) =>
  result.risk_terms
    .flatMap(({ expression, value, cvar, mean }) =>
      elements(expression, { of: value ?? cvar ?? mean }),
    )
    .map((row) => [row.name, row.of]);

export async function showComparison(view, signal, ...ids) {
  const sides = await Promise.all(ids.map((id) => fetched(id, signal)));
  const part = (title, content) => [content].flat(Infinity).some(Boolean) && card(title, content);
  document.title = "Two jobs · Tailbound";
  const left = [
    part("Decisions", arrays(sides, ["variables"])),
    part("Defined and second stage", arrays(sides, ["defined", "recourse"])),
  ];
  const right = [
    card("Problems", problems(sides)),
    part("Risk terms", differences("Term", sides.map(terms))),
    part("Shadow prices", differences("Constraint", sides.map(prices), true)),
  ];
  fill(
    view,
    h("h1", "Two jobs"),
    card("Summary", summary(sides)),
    h("div.columns", h("div.column", left), h("div.column", right)),
  );
}

// A result beside its evaluation: on its held-out rows, or on data that the user chooses.

import { get, post } from "./api.js";
import { SHOWN_ROWS, elements } from "./arrays.js";
import { action, card, failure, filePicker, fill, h, notes, pill, table } from "./dom.js";
import { count, number } from "./format.js";
import { AFTER_READING } from "./table.js";

const NOISE_ERRORS = 2;
const NOUNS = { table: "row", outcomes: "joint outcome", samples: "fresh sample" };

function verdict({ value, standard_error: error, tolerance }) {
  if (value == null) return "unknown";
  if (value <= tolerance) return "holds";
  return value <= NOISE_ERRORS * error ? "fails within noise" : "fails";
}

const limitsOf = ({ constraints }) =>
  Object.entries(constraints).flatMap(([name, figures]) => elements(name, figures));

const termsOf = ({ risk_terms: terms }) =>
  terms.flatMap(({ expression, value, standard_error }) =>
    elements(expression, { value, standard_error }),
  );

/** Each limit that depends on the data or fails, with those that fail first. */
function judgedLimits(evaluation) {
  return limitsOf(evaluation)
    .map((row) => ({ ...row, state: verdict(row) }))
    .filter((row) => row.standard_error !== 0 || row.state !== "holds")
    .map((row) => (Math.abs(row.value) <= row.tolerance ? { ...row, value: row.value && 0 } : row))
    .sort((a, b) => (a.state === "holds") - (b.state === "holds"));
}

/** A sentence on the limits that fail, if any do. */
export function failures(evaluation, where) {
  const failing = Object.entries(evaluation.constraints).filter(([, { holds }]) => !holds);
  const names = failing.map(([name]) => name).join(", ");
  const verb = failing.length > 1 ? "The limits fail" : "A limit fails";
  return notes([...evaluation.warnings, ...(names ? [`${verb} ${where}: ${names}.`] : [])]);
}

function beside(result, evaluation, heading) {
  const fitted = new Map([...limitsOf(result), ...termsOf(result)].map((r) => [r.name, r.value]));
  const row = (title, own, { value, standard_error: error, state }) => [
    [title, state && [" ", pill(state)]],
    number(own, 4),
    number(value, 4),
    error == null ? "–" : `± ${number(error, 2)}`,
  ];
  const rows = [
    row(h("strong", "Objective"), result.objective.value, evaluation.objective),
    ...judgedLimits(evaluation).map((each) =>
      row(["Violation of ", h("code", each.name)], fitted.get(each.name), each),
    ),
    ...termsOf(evaluation).map((each) => row(h("code", each.name), fitted.get(each.name), each)),
  ];
  const columns = [
    [`On ${count(evaluation.count, NOUNS[evaluation.basis])}`, "name"],
    ["Fitted", "number"],
    [heading, "number"],
    ["Standard error", "number"],
  ];
  return table(columns, rows, (cells) => cells, SHOWN_ROWS);
}

export const heldOut = (result) =>
  result.holdout && card("Held out", beside(result, result.holdout, "Held out"));

/** The file is read as the job's own table was, where that does not depend on its format. */
async function upload(file, job) {
  const earlier = (await get(`jobs/${job}/draft`)).dataset?.options ?? {};
  const options = Object.fromEntries(AFTER_READING.map((key) => [key, earlier[key]]));
  const query = { ...options, name: file.name };
  return (await post("datasets", { query, body: file, type: "application/octet-stream" })).id;
}

/** A card, unless the problem has neither a table to replace nor anything to draw anew. */
export function evaluator(result, job, { scenarios, random = {} }) {
  const laws = Object.values(random).some(({ distribution, sampler }) => distribution || sampler);
  const drawn = laws || result.certificate.kind === "statistical";
  if (!scenarios && !drawn) return null;
  const outlet = h("div.stack", { role: "status" });
  async function evaluate(file) {
    fill(outlet, h("progress"));
    const query = { dataset: file && (await upload(file, job)) };
    const body = JSON.stringify({ job, rows: 0 });
    const found = await post("evaluations", { query, body, type: "application/json" });
    const where = file ? `on ${file.name}` : "here";
    fill(outlet, failures(found, where), beside(result, found, "Evaluated"));
  }
  const onTable = ([file]) => evaluate(file).catch((error) => fill(outlet, failure(error)));
  return card(
    "Evaluate",
    h(
      "div.row",
      h("p.muted.grow", "See how this decision does on data that it was not fitted to."),
      scenarios && filePicker("Another table…", onTable),
      drawn && action("Fresh samples", () => evaluate(), outlet),
    ),
    outlet,
  );
}

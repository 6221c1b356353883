// The first view: write a problem, give it a table, then plan, solve or sweep it.

import { Refusal, get, post, send } from "./api.js";
import { purgeCharts } from "./charts.js";
import { button, card, download, filePicker, fill, h, prose } from "./dom.js";
import {
  draft,
  keepDraft,
  mayReplace,
  outline,
  postText,
  takeOpening,
  withScenarioFile,
} from "./draft.js";
import { Editor } from "./editor.js";
import { Files } from "./files.js";
import { planSummary } from "./plan.js";
import { reference } from "./reference.js";
import { holdSmps, isSmps, smpsText } from "./smps.js";
import { sweepForm } from "./sweep-form.js";

const PROBLEM_FILE = /\.(ya?ml|json)$/i;

const editor = new Editor(changed);
const files = new Files(changed, (name) => (naming = nameTable(name)));
const faults = h("div.faults.stack", { role: "alert" });
const plan = h("div");
/** Settles once the latest table's name is in the text. */
let naming = Promise.resolve();
/** Settles once the files that were last dropped have been read. */
let dropping = Promise.resolve();

function changed() {
  [draft.text, draft.files] = [editor.text, files.stored];
  plan.classList.add("stale");
  keepDraft();
}

/** Puts the table's name in `scenarios.file`. If that fails, `submission` asks for it later. */
async function nameTable(name) {
  const { text } = editor;
  const named = await withScenarioFile(text, name).catch(() => text);
  if (named === text || name !== files.scenarios.file?.name) return;
  if (editor.text === text) editor.text = named;
  else await nameTable(name); // what was typed meanwhile must not be lost
}

function showFaults(list) {
  const entry = ({ path, message, line, mend }) =>
    h(
      "p.note.bad",
      line && button(`Line ${line}`, () => editor.goTo(line), "link"),
      path && h("code", path),
      h("span", prose(message)),
      mend,
    );
  fill(faults, list.map(entry));
  editor.mark(list.map((fault) => fault.line).filter(Boolean));
  if (list.length) faults.scrollIntoView({ block: "nearest" });
}

/** Runs a step with the view's buttons at rest. What goes wrong appears beside the text. */
async function attempt(step) {
  const controls = document.querySelector(".workbench fieldset");
  if (controls.disabled) return;
  controls.disabled = true;
  showFaults([]);
  await step().catch((error) => showFaults(error.faults ?? [error]));
  controls.disabled = false;
}

function load(text) {
  draft.loaded = text.replace(/\r\n?/g, "\n");
  editor.text = text;
  purgeCharts(plan);
  fill(plan);
  showFaults([]);
}

async function loadExample({ name, text, tables }) {
  files.clear();
  load(text);
  const fetched = tables.map(async (table) => {
    const response = await send("GET", `examples/${name}/tables/${table}`);
    return new File([await response.blob()], table);
  });
  await files.take(await Promise.all(fetched), await outline(text), { example: true });
}

/** Its faults are about the files' lines, and not the editor's. */
async function openSmps(relaxed) {
  try {
    const text = await smpsText(relaxed);
    if (!mayReplace()) return;
    files.clear();
    load(text);
  } catch (error) {
    const relax = () => button("Relax the integers", () => openSmps(true), "link");
    const shown = ({ path, message }) => ({
      path,
      message,
      mend: /relax.integers/.test(message) && relax(),
    });
    showFaults((error.faults ?? [error]).map(shown));
  }
}

/** A problem, its tables, or an SMPS triple, in any mixture. `target` is where they were dropped. */
async function takeFiles(given, target) {
  const problem = given.find((file) => PROBLEM_FILE.test(file.name));
  const tables = given.filter((file) => !PROBLEM_FILE.test(file.name) && !isSmps(file));
  if (given.some(isSmps)) {
    const missing = holdSmps(given).join(" and ");
    if (missing)
      showFaults([{ message: `An SMPS problem also needs its ${missing}. Add that too.` }]);
    else await openSmps(false);
  }
  if (problem) await openProblem(problem);
  await files.take(tables, await outline(editor.text).catch(() => null), { target });
}

function receive(given, target) {
  const taking = () => takeFiles(given, target);
  dropping = dropping.then(taking).catch((error) => showFaults(error.faults ?? [error]));
}

/** The server guesses a legacy code page, as it does for any problem. */
async function decoded(body) {
  return (await post("drafts/text", { body, type: "application/yaml" })).text;
}

async function openProblem(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  const encoding = { 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]] ?? "utf-8";
  const text = new TextDecoder(encoding).decode(bytes);
  if (mayReplace()) load(text.includes("\ufffd") ? await decoded(file) : text);
}

/** The text, and the datasets to run it on: never a table other than those that it names. */
async function submission() {
  await dropping;
  await naming;
  const { text } = editor;
  const { query, errors } = await files.choices(await outline(text));
  if (errors.length) throw new Refusal(422, { errors });
  return { text, query };
}

async function submit(path) {
  const { text, query } = await submission();
  return postText(path, text, query);
}

async function solve() {
  location.hash = `#/jobs/${(await submit("jobs")).id}`;
}

async function previewPlan() {
  const answer = await submit("plans");
  purgeCharts(plan);
  plan.classList.remove("stale");
  fill(
    plan,
    card(
      "Plan",
      h("p.note.warn.if-stale", "The problem has changed since this plan."),
      planSummary(answer),
    ),
  );
  plan.scrollIntoView({ block: "nearest" });
}

async function sweep(request) {
  const { text, query } = await submission();
  const body = JSON.stringify({ ...request, problem: text });
  const { id } = await post("sweeps", { query, body, type: "application/json" });
  location.hash = `#/sweeps/${id}`;
}

function examplePicker(examples) {
  const options = examples.map((example) => h("option", example.title));
  const select = h("select.grow", { ariaLabel: "Examples" }, h("option", "Examples…"), options);
  select.onchange = () => {
    const example = examples[select.selectedIndex - 1];
    select.selectedIndex = 0;
    if (mayReplace()) attempt(() => loadExample(example));
  };
  return select;
}

function problemCard(examples) {
  const sweeping = h("div");
  async function offerSweep() {
    const numbers = new Map(Object.entries((await outline(editor.text)).numbers));
    const start = (request) => attempt(() => sweep(request));
    fill(sweeping, sweepForm(numbers, start));
    sweeping.scrollIntoView({ block: "nearest" });
  }
  const save = button("Save", () => download("problem.yaml", editor.text));
  return h(
    "fieldset.card",
    h(
      "div.row",
      h("h2", "Problem"),
      examplePicker(examples),
      filePicker("Open", receive, true),
      save,
    ),
    editor.element,
    h(
      "div.row",
      button("Solve", () => attempt(solve), "primary"),
      button("Preview plan", () => attempt(previewPlan)),
      button("Sweep…", () => (sweeping.firstChild ? fill(sweeping) : attempt(offerSweep))),
      h("span.muted.hint", "Ctrl + Enter solves"),
    ),
    sweeping,
    reference(),
  );
}

function listen(signal) {
  const on = (type, handler) => addEventListener(type, handler, { signal });
  const highlight = (active) => files.element.classList.toggle("dropping", active);
  on(
    "keydown",
    (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && attempt(solve),
  );
  on("dragleave", () => highlight(false));
  on("dragover", (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    highlight(true);
  });
  on("drop", (event) => {
    highlight(false);
    if (!event.dataTransfer.files.length) return;
    event.preventDefault();
    receive([...event.dataTransfer.files], event.target);
  });
}

async function restore(examples) {
  const opening = takeOpening();
  if (opening) {
    files.clear();
    load(opening.text);
    const named = await outline(opening.text);
    const table = { key: "scenarios", id: opening.dataset?.id, written: named.reading.scenarios };
    await files.restore({ tables: table.id ? [table] : [], own: false });
    await files.follow(named);
  } else if (draft.text === null) {
    await loadExample(examples[0]);
  } else if (editor.text !== draft.text) {
    const stored = draft.files;
    editor.text = draft.text;
    if (stored) await files.restore(stored);
  }
}

export async function showWorkbench(view, signal) {
  const { examples } = await get("examples", { signal });
  fill(
    view,
    h("div.workbench", problemCard(examples), h("div.side", faults, fill(plan), files.element)),
  );
  listen(signal);
  const restoring = attempt(() => restore(examples));
  dropping = dropping.then(() => restoring);
  await restoring;
}

// The first view: write a problem, give it a table, then plan, solve or sweep it.

import { Refusal, get, post, send } from "./api.js";
import { purgeCharts } from "./charts.js";
import { DataFiles } from "./data-files.js";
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
import { planSummary } from "./plan.js";
import { sweepForm } from "./sweep-form.js";
import { TablePanel } from "./table.js";

const PROBLEM_FILE = /\.(ya?ml|json)$/i;

const editor = new Editor(changed);
const tablePanel = new TablePanel(() => {
  draft.dataset = tablePanel.dataset?.id ?? null;
  naming = nameTable(tablePanel.dataset);
  changed();
});
const dataFiles = new DataFiles(changed);
const faults = h("div.faults.stack", { role: "alert" });
const plan = h("div");
/** Settles once the latest table's name is in the text. */
let naming = Promise.resolve();
/** Settles once the files that were last dropped have been read. */
let dropping = Promise.resolve();

function changed() {
  draft.text = editor.text;
  plan.classList.add("stale");
  keepDraft();
}

/** Puts the table's name in `scenarios.file`. If that fails, `submission` asks for it later. */
async function nameTable(dataset) {
  if (!dataset) return;
  const { text } = editor;
  const named = await withScenarioFile(text, dataset.name).catch(() => text);
  if (named === text || dataset !== tablePanel.dataset) return;
  if (editor.text === text) editor.text = named;
  else await nameTable(dataset); // what was typed meanwhile must not be lost
}

function showFaults(list) {
  const entry = ({ path, message, line }) =>
    h(
      "p.note.bad",
      line && button(`Line ${line}`, () => editor.goTo(line), "link"),
      path && h("code", path),
      h("span", prose(message)),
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
  tablePanel.show(null);
  load(text);
  dataFiles.follow(await outline(text));
  for (const table of tables) {
    const response = await send("GET", `examples/${name}/tables/${table}`);
    await readTables([new File([await response.blob()], table)]);
  }
}

/** Each file that the text names under `data` goes there. The first other one is the scenarios. */
async function readTables(files) {
  const named = await outline(editor.text).catch(() => ({ data_files: {} }));
  const taken = await Promise.all(files.map((file) => dataFiles.offer(file, named)));
  const table = files.find((_, index) => !taken[index]);
  if (table) await tablePanel.read(table);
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

/** The text, and the dataset to run it on: never a table other than the one that it names. */
async function submission() {
  await dropping;
  await tablePanel.ready;
  await naming;
  const [{ text }, { dataset }] = [editor, tablePanel];
  const named = await outline(text);
  const { file, needs_table } = named;
  const { data, errors } = await dataFiles.choices(named);
  if (errors.length) throw new Refusal(422, { errors });
  if (!needs_table) return { text, query: { data } };
  if (!file || file.name === dataset?.name) return { text, query: { data, dataset: dataset?.id } };
  const message = `Drop ${file.name} on this page${dataset ? `, or write ${dataset.name} here` : ""}.`;
  throw new Refusal(422, { errors: [{ path: "scenarios.file", message, line: file.line }] });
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
      filePicker("Open", openProblem),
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
  );
}

function listen(signal) {
  const on = (type, handler) => addEventListener(type, handler, { signal });
  const highlight = (active) => tablePanel.element.classList.toggle("dropping", active);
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
  on("drop", async (event) => {
    const files = [...event.dataTransfer.files];
    if (files.length) event.preventDefault();
    highlight(false);
    const problem = files.find((file) => PROBLEM_FILE.test(file.name));
    if (problem) await openProblem(problem);
    dropping = readTables(files.filter((file) => !PROBLEM_FILE.test(file.name)));
  });
}

async function restore(examples) {
  const opening = takeOpening();
  if (opening) {
    load(opening.text);
    tablePanel.show(opening.dataset);
  } else if (draft.text === null) {
    await loadExample(examples[0]);
  } else if (editor.text !== draft.text) {
    editor.text = draft.text;
    if (draft.dataset) tablePanel.show(await get(`datasets/${draft.dataset}`).catch(() => null));
  }
}

export async function showWorkbench(view, signal) {
  const { examples } = await get("examples", { signal });
  fill(
    view,
    h(
      "div.workbench",
      problemCard(examples),
      h("div.side", faults, fill(plan), tablePanel.element, dataFiles.element),
    ),
  );
  listen(signal);
  await attempt(() => restore(examples));
}

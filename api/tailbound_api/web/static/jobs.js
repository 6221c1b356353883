// The server's jobs and sweeps, newest first. A sweep's points are folded under it.

import { insist, pause } from "./api.js";
import { button, card, fill, h, pill, table } from "./dom.js";
import { count, moment, number, percent } from "./format.js";
import { lacksOptimum } from "./result.js";

const PAGE = 25;
const REFRESH_MILLISECONDS = 2000;
const COLUMNS = {
  "": "tick",
  Problem: "name",
  Status: "word",
  Objective: "number",
  Submitted: "date",
};
const ENDINGS = {
  "": "Any status",
  solved: "Solved",
  running: "Running",
  queued: "Queued",
  infeasible: "Infeasible",
  unbounded: "Unbounded",
  uncertified: "Stalled or out of time",
  failed: "Failed",
  cancelled: "Cancelled",
};

/** What the user has asked for and picked. It outlasts a visit to a job. */
const asked = { search: "", ending: "" };
const unfolded = new Set();
let picked = [];

const link = (kind, id, text) => h("a", { href: `#/${kind}/${id}` }, text);

/** Only a job with a result can be compared. A third pick replaces the first. */
function tick(id, name, status, redraw) {
  function onchange({ target }) {
    picked = [...picked.filter((each) => each !== id), ...(target.checked ? [id] : [])].slice(-2);
    redraw();
  }
  const properties = {
    type: "checkbox",
    ariaLabel: `Compare ${name}`,
    checked: picked.includes(id),
  };
  return status && h("input", { ...properties, id: `pick-${id}`, onchange });
}

function jobRow(job, redraw) {
  const running = job.state === "running" && ` ${percent(job.progress.fraction)}`;
  return [
    tick(job.id, job.name ?? job.id, job.status, redraw),
    link("jobs", job.id, job.name ?? job.id),
    [pill(job.status ?? job.state), running],
    number(lacksOptimum(job) ? null : job.objective, 6),
    moment(job.created_at),
  ];
}

function sweepRows(sweep, redraw) {
  const open = unfolded.has(sweep.id);
  const fold = button(`${open ? "▾" : "▸"} ${count(sweep.points.length, "point")}`, toggle, "link");
  Object.assign(fold, { ariaExpanded: open, id: `fold-${sweep.id}` });
  function toggle() {
    if (!unfolded.delete(sweep.id)) unfolded.add(sweep.id);
    redraw();
  }
  const name = [sweep.name ?? "Unnamed problem", ": sweep of ", h("code", sweep.parameter)];
  const pointRow = ({ job, value, status, state, objective }) => {
    const title = `${sweep.parameter} = ${number(value, 8)}`;
    const figures = [pill(status ?? state), number(objective, 6), ""];
    return [tick(job, title, status, redraw), h("div.point", link("jobs", job, title)), ...figures];
  };
  const title = [link("sweeps", sweep.id, name), " ", fold];
  const own = ["", title, pill(sweep.state), "", moment(sweep.created_at)];
  return [own, ...(open ? sweep.points.map(pointRow) : [])];
}

function filters(restart) {
  const options = Object.entries(ENDINGS).map(([value, text]) =>
    h("option", { value, selected: value === asked.ending }, text),
  );
  const ask = (key) => (event) => restart((asked[key] = event.target.value.trim()));
  const words = { placeholder: "Search names and ids", ariaLabel: "Search", value: asked.search };
  return [
    h("input.grow", { type: "search", maxLength: 200, ...words, oninput: ask("search") }),
    h("select", { ariaLabel: "Status", onchange: ask("ending") }, options),
  ];
}

const nothing = () =>
  asked.search || asked.ending
    ? h("p.muted", "No job matches.")
    : h("p.muted", "There are no jobs yet. ", h("a", { href: "#/" }, "Start with a problem."));

export async function showJobs(view, signal) {
  const [body, hint] = [h("div.stack"), h("span.muted")];
  const compare = button("Compare", () => (location.hash = `#/compare/${picked.join("/")}`));
  let [cursors, page] = [[], null];
  function redraw() {
    const focused = document.activeElement.id;
    const rows = page.items.flatMap((each) =>
      each.points ? sweepRows(each, redraw) : [jobRow(each, redraw)],
    );
    const newer = cursors.length > 0 && button("Newer", () => refresh(cursors.pop()));
    const older = page.next && button("Older", () => refresh(cursors.push(page.next)));
    fill(
      body,
      rows.length ? table(COLUMNS, rows, (row) => row) : nothing(),
      h("div.row", newer, older),
    );
    [compare.hidden, hint.textContent] = [picked.length < 2, "Tick two jobs to compare them."];
    hint.hidden = !compare.hidden;
    if (focused) document.getElementById(focused)?.focus();
  }
  const query = () => ({
    ...asked,
    ending: asked.ending || null,
    limit: PAGE,
    cursor: cursors.at(-1),
  });
  let shown;
  async function refresh() {
    const sent = JSON.stringify(query());
    const found = await insist("submissions", { query: query(), signal }).catch((error) => {
      if (!signal.aborted) throw error;
    });
    if (!found || sent !== JSON.stringify(query()) || shown === sent + JSON.stringify(found))
      return;
    [page, shown] = [found, sent + JSON.stringify(found)];
    redraw();
  }
  compare.hidden = true;
  const controls = h(
    "div.row",
    filters(() => refresh((cursors = []))),
    hint,
    compare,
  );
  fill(view, card("Jobs", controls, body));
  while (!signal.aborted) {
    await refresh();
    await pause(REFRESH_MILLISECONDS);
  }
}

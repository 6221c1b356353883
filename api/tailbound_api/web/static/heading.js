// What the views of a job and of a sweep have in common.

import { hasEnded, post, send } from "./api.js";
import { action, download, h, pill } from "./dom.js";
import { editProblemOf } from "./draft.js";
import { moment } from "./format.js";

const FORMATS = { CSV: "csv", Excel: "xlsx", JSON: "json" };

function downloads(path, id, outlet) {
  const save = (format) => async () => {
    const response = await send("GET", `${path}/export`, { query: { format } });
    download(
      `${path.startsWith("jobs") ? "result" : "sweep"}-${id}.${format}`,
      await response.blob(),
    );
  };
  const buttons = Object.entries(FORMATS).map(([name, format]) =>
    action(name, save(format), outlet),
  );
  return h(
    "div.joined",
    { role: "group", ariaLabel: "Download" },
    h("span.muted", "Download"),
    buttons,
  );
}

/** The heading and buttons of a job or sweep. `job` is the one whose problem Edit opens. */
export function heading(path, work, job, answered) {
  const outlet = h("div");
  const name = work.name ?? "Unnamed problem";
  document.title = `${name} · Tailbound`;
  async function remove() {
    if (!confirm("Delete this for good?")) return;
    await send("DELETE", path);
    location.hash = "#/jobs";
  }
  const parent = work.sweep && [
    " · ",
    h("a", { href: `#/sweeps/${work.sweep}` }, "a point of a sweep"),
  ];
  const title = h(
    "div.grow",
    h("div.row", h("h1", name), pill(work.status ?? work.state)),
    h("p.muted", moment(work.created_at), " · ", h("a", { href: `#/${path}` }, work.id), parent),
  );
  const ending = hasEnded(work)
    ? !work.sweep && action("Delete", remove, outlet, "quiet")
    : action("Cancel", () => post(`${path}/cancel`), outlet);
  const edit = job && action("Edit problem", () => editProblemOf(job), outlet);
  return [
    h(
      "div.row.heading",
      title,
      h("div.row", edit, answered && downloads(path, work.id, outlet), ending),
    ),
    outlet,
  ];
}

// What the views of a job and of a sweep have in common.

import { hasEnded, post, send } from "./api.js";
import { action, h, pill } from "./dom.js";
import { editProblemOf } from "./draft.js";
import { moment } from "./format.js";

/** The heading and buttons of a job or sweep. `job` is the one whose problem Edit opens; `save` downloads. */
export function heading(path, work, job, save) {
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
      h("div.row", edit, save && action("Download", save, outlet), ending),
    ),
    outlet,
  ];
}

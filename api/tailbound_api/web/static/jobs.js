// The server's jobs and sweeps, newest first.

import { insist, pause } from "./api.js";
import { button, card, fill, h, pill, table } from "./dom.js";
import { count, moment, number, percent } from "./format.js";
import { lacksOptimum } from "./result.js";

const PAGE = 25;
const REFRESH_MILLISECONDS = 2000;

const link = (kind, work) => h("a", { href: `#/${kind}/${work.id}` }, work.name ?? work.id);

const LISTS = {
  jobs: {
    columns: { Problem: "name", Status: "word", Objective: "number", Submitted: "date" },
    cells: (job) => [
      link("jobs", job),
      [
        pill(job.status ?? job.state),
        job.state === "running" && ` ${percent(job.progress.fraction)}`,
      ],
      number(lacksOptimum(job) ? null : job.objective, 6),
      moment(job.created_at),
    ],
  },
  sweeps: {
    columns: { Problem: "name", Status: "word", Over: "number", Submitted: "date" },
    cells: (sweep) => [
      link("sweeps", sweep),
      pill(sweep.state),
      [`${count(sweep.points.length, "value")} of `, h("code", sweep.parameter)],
      moment(sweep.created_at),
    ],
  },
};

/** Keeps one page of a list up to date in `body`, until the view is left. */
async function follow(kind, body, signal) {
  const { columns, cells } = LISTS[kind];
  const cursors = [];
  let shown;
  async function refresh() {
    const cursor = cursors.at(-1);
    const page = await insist(kind, { query: { limit: PAGE, cursor }, signal });
    if (cursor !== cursors.at(-1) || shown === JSON.stringify(page)) return;
    shown = JSON.stringify(page);
    const newer = cursor && button("Newer", () => refresh(cursors.pop()));
    const older = page.next && button("Older", () => refresh(cursors.push(page.next)));
    const empty = h(
      "p.muted",
      `There are no ${kind} yet. `,
      h("a", { href: "#/" }, "Start with a problem."),
    );
    fill(
      body,
      page[kind].length ? table(columns, page[kind], cells) : empty,
      h("div.row", newer, older),
    );
  }
  while (!signal.aborted) {
    await refresh();
    await pause(REFRESH_MILLISECONDS);
  }
}

export async function showJobs(view, signal) {
  const [jobs, sweeps] = [h("div.stack"), h("div.stack")];
  fill(view, h("div.columns.uneven", card("Jobs", jobs), card("Sweeps", sweeps)));
  await Promise.all([follow("jobs", jobs, signal), follow("sweeps", sweeps, signal)]);
}

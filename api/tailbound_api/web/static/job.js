// One job: its bounds as they close, and then its result.

import { hasEnded, insist, watch } from "./api.js";
import { axis, chart, colour, draw, purgeCharts } from "./charts.js";
import { card, fill, h, notes, prose, tiles } from "./dom.js";
import { evaluator, failures } from "./evaluation.js";
import { alike, duration, number } from "./format.js";
import { heading } from "./heading.js";
import { planSummary } from "./plan.js";
import { headline, lacksOptimum, resultColumns } from "./result.js";

const LEAST_MARGIN = 1e-6; // of the objective, so that the axis does not magnify rounding

/** The objective's axis. A first bound can be so far off that it would flatten the rest. */
function rangeOf(points) {
  const known = (key, list) => list.map((point) => point[key]).filter((value) => value != null);
  const values = [
    ...known("objective", points),
    ...known("bound", points.slice(Math.floor(points.length / 4))),
  ];
  const [low, high] = [Math.min, Math.max].map((pick) =>
    values.reduce((a, b) => pick(a, b), values[0]),
  );
  const margin = Math.max(0.08 * (high - low), LEAST_MARGIN * Math.abs(high));
  return margin > 0 ? { range: [low - margin, high + margin] } : {};
}

/** A bound that is once proved stays true, whatever a later round finds. */
function withBestBounds(points, sense) {
  const sides = points.map(({ objective, bound }) =>
    Math.sign((objective ?? NaN) - (bound ?? NaN)),
  );
  const below = sense ? sense === "minimize" : sides.reduce((a, b) => a + (b || 0), 0) >= 0;
  let best = null;
  return points.map((point) => {
    if (point.bound != null) best = (below ? Math.max : Math.min)(best ?? point.bound, point.bound);
    return { ...point, bound: best };
  });
}

function drawHistory(element, rounds, sense) {
  const points = withBestBounds(rounds, sense);
  const trace = (key, name, tone, settings) => ({
    name,
    x: points.map((point) => point.index),
    y: points.map((point) => point[key]),
    mode: points.length > 40 ? "lines" : "lines+markers",
    line: { color: colour(tone), width: 2 },
    marker: { size: 5 },
    hovertemplate: "%{y:.7~g}",
    ...settings,
  });
  const band = { fill: "tonexty", fillcolor: colour("band") };
  const bounded = points.some((point) => point.bound != null);
  const traces = [
    trace("objective", "Objective", "accent"),
    bounded && trace("bound", "Best bound", "good", band),
  ];
  return draw(element, traces.filter(Boolean), {
    showlegend: true,
    hovermode: "x unified",
    xaxis: axis("Round", {
      showgrid: false,
      showline: true,
      ...(points.length < 8 && { dtick: 1 }),
    }),
    yaxis: axis("", rangeOf(points)),
  });
}

function liveFigures({ progress, waiting_for, state }) {
  const written = alike(progress.objective, progress.gap);
  const doing =
    waiting_for ??
    (state === "queued"
      ? "In the queue"
      : `${progress.phase} · ${number(progress.iterations)} steps`);
  const left = progress.seconds_left != null && `about ${duration(progress.seconds_left)} left`;
  return [
    h("progress", { value: progress.fraction, ariaLabel: "Progress" }),
    h("p.muted.sentence", doing),
    tiles(
      ["Objective", written(progress.objective)],
      ["Bound", written(progress.bound)],
      ["Gap", number(progress.gap, 2)],
      ["Violation", number(progress.violation, 2)],
      ["Time", duration(progress.seconds), left],
    ),
  ];
}

/** The plan is drawn when it is opened, since a closed element has no width. */
function planCard(plan) {
  const body = h("div.stack");
  const ontoggle = () => body.firstChild || fill(body, planSummary(plan));
  return h(
    "details.card",
    { ontoggle },
    h("summary", h("h2", "Plan"), " · the paper's worst-case schedule"),
    body,
  );
}

async function showEnding(view, path, job, points, signal) {
  const fetched = (part) => job.status && insist(`${path}/${part}`, { signal });
  const [shown, problem] = await Promise.all(["view", "problem"].map(fetched));
  const result = shown?.result;
  const history = chart("The objective and its bound, by round");
  history.classList.add("short");
  const summary = result
    ? h(
        "section.card",
        h("p.message", prose(result.message)),
        !lacksOptimum(result) && headline(result),
        notes(result.warnings),
        result.holdout && failures(result.holdout, "on the held-out rows"),
      )
    : notes(
        [job.error ?? "The job was cancelled before it had a point to show."],
        job.error ? "bad" : "warn",
      );
  const converged = result && !lacksOptimum(result) && points.length > 2;
  const judging = result && !lacksOptimum(result) && evaluator(result, job.id, problem);
  const cards = result && resultColumns(shown, converged && card("Convergence", history), judging);
  const plan = result?.plan ?? job.plan;
  purgeCharts(view);
  fill(view, heading(path, job, job.id, Boolean(result)), summary, cards, plan && planCard(plan));
  await drawHistory(history, points, result?.sense);
}

export async function showJob(view, signal, id) {
  const path = `jobs/${id}`;
  const rounds = new Map();
  const [top, live, history] = [
    h("div"),
    h("section.card"),
    chart("The objective and its bound so far"),
  ];
  const closing = card("Convergence", history);
  let state;
  for await (const job of watch(path, signal)) {
    const after = hasEnded(job) ? 0 : ([...rounds.keys()].pop() ?? 0);
    const { points } = await insist(`${path}/history`, { query: { after }, signal });
    if (hasEnded(job)) return showEnding(view, path, job, points, signal);
    for (const point of points) rounds.set(point.index, point);
    if (!state) fill(view, top, live, closing, job.plan && planCard(job.plan));
    if (state !== job.state) fill(top, heading(path, job, id));
    state = job.state;
    fill(live, liveFigures(job));
    closing.hidden = !rounds.size;
    if (points.length) drawHistory(history, [...rounds.values()]);
  }
}

// Chooses the view from the address, and asks for the token when the server does.

import { get, token } from "./api.js";
import { purgeCharts } from "./charts.js";
import { showComparison } from "./compare.js";
import { card, failure, field, fill, h } from "./dom.js";
import { showJob } from "./job.js";
import { showJobs } from "./jobs.js";
import { showSweep } from "./sweep.js";
import { showWorkbench } from "./workbench.js";

const VIEWS = [
  [/^#\/jobs\/([\w-]+)$/, showJob],
  [/^#\/sweeps\/([\w-]+)$/, showSweep],
  [/^#\/compare\/([\w-]+)\/([\w-]+)$/, showComparison],
  [/^#\/jobs$/, showJobs],
  [/^(?:#\/?)?$/, showWorkbench],
  [/^/, () => Promise.reject(new Error("There is no such page."))],
];

const main = document.querySelector("main");
const signOut = document.getElementById("sign-out");
let visit = new AbortController();

/** Ends the current view's requests, and gives the next one an element of its own. */
function newView() {
  visit.abort();
  visit = new AbortController();
  purgeCharts(main);
  signOut.hidden = !token.get();
  return fill(main, h("div.view")).firstChild;
}

async function route() {
  const view = newView();
  const [pattern, show] = VIEWS.find(([each]) => each.test(location.hash));
  const [problemLink, jobsLink] = document.querySelectorAll("nav a");
  problemLink.ariaCurrent = show === showWorkbench ? "page" : null;
  jobsLink.ariaCurrent = show === showWorkbench ? null : "page";
  document.title = "Tailbound";
  scrollTo(0, 0);
  try {
    await show(view, visit.signal, ...location.hash.match(pattern).slice(1));
  } catch (error) {
    fill(view, failure(error), h("p", h("a", { href: "#/jobs" }, "See all jobs")));
  }
}

function askForToken() {
  token.forget();
  if (main.querySelector(".sign-in")) return;
  const input = h("input", { type: "password", required: true, autocomplete: "current-password" });
  const outlet = h("div");
  async function onsubmit(event) {
    event.preventDefault();
    token.set(input.value.trim());
    await get("jobs", { query: { limit: 1 } }).then(route, (error) =>
      fill(outlet, failure(error.status === 401 ? new Error("That is not the token.") : error)),
    );
  }
  const advice = "This server needs its token. It is kept in this tab until you close it.";
  const submit = h("button.primary", "Sign in");
  const form = card("Sign in", h("p.muted", advice), field("Token", input), outlet, submit);
  fill(newView(), h("form.sign-in", { onsubmit }, form));
  input.focus();
}

signOut.onclick = () => {
  sessionStorage.clear();
  location.reload();
};
addEventListener("unauthorised", askForToken);
addEventListener("hashchange", route);
route();

// Elements are built here and nowhere else, and a string only ever becomes a text node.

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** h("td.number", {title}, ...children); the properties are optional, false children skipped. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  if (children[0]?.constructor === Object) Object.assign(element, children.shift());
  return fill(element, children);
}

export function fill(element, ...children) {
  element.replaceChildren();
  for (const child of present(children)) element.append(child);
  return element;
}

export const card = (title, ...children) => h("section.card", h("h2", title), children);

export const field = (label, control) => h("label.field", h("span", label), control);

export const button = (label, onclick, kind = "plain") =>
  h(`button.${kind}`, { type: "button", onclick }, label);

/** A message from the server, with its `quoted` parts set as code. */
export const prose = (text) =>
  text.split(/`([^`]+)`/).map((part, at) => (at % 2 ? h("code", part) : part));

export const notes = (texts, tone = "warn") =>
  texts.map((text) => h(`p.note.${tone}`, prose(text)));

export const failure = (error) => h("p.note.bad", { role: "alert" }, prose(error.message));

/** Labelled figures, each [label, value, remark]. */
export const tiles = (...entries) =>
  h(
    "dl.tiles",
    entries
      .filter(Boolean)
      .map(([label, value, remark]) =>
        h("div", h("dt", label), h("dd", value), remark && h("dd.remark", remark)),
      ),
  );

const TONES = {
  good: ["optimal", "completed", "holds"],
  busy: ["queued", "running", "binding"],
  warn: ["time_limit", "stalled", "not proved", "fails within noise"],
  bad: ["infeasible", "unbounded", "failed", "violated", "in conflict", "fails"],
};

export function pill(word) {
  const tone = Object.keys(TONES).find((key) => TONES[key].includes(word)) ?? "neutral";
  return h(`span.pill.${tone}`, word.replace("_", " "));
}

/** `columns` maps each heading to its cells' class; `cells` makes one row from one item. */
export function table(columns, items, cells, shown = Infinity) {
  const entries = Array.isArray(columns) ? columns : Object.entries(columns);
  const row = (tag, values) =>
    h(
      "tr",
      values.map((value, index) => h(`${tag}.${entries[index][1]}`, value)),
    );
  const body = h("tbody");
  const more = button("", () => show(Math.max(4 * body.rows.length, 200)), "quiet");
  function show(count) {
    fill(
      body,
      items.slice(0, count).map((item) => row("td", cells(item))),
    );
    more.hidden = count >= items.length;
    more.textContent = `Show more (${(items.length - body.rows.length).toLocaleString("en")} left)`;
  }
  show(shown);
  const head = h(
    "thead",
    row(
      "th",
      entries.map(([heading]) => heading),
    ),
  );
  return [h("div.scroll", h("table", head, body)), more];
}

/** `take` is given the list of files. */
export function filePicker(label, take, multiple = false) {
  const input = h("input", { type: "file", hidden: true, multiple });
  input.onchange = () => {
    if (input.files.length) take([...input.files]);
    input.value = "";
  };
  return h(
    "span",
    button(label, () => input.click()),
    input,
  );
}

export function download(name, text) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
  h("a", { href, download: name }).click();
  URL.revokeObjectURL(href);
}

/** A button that rests while its work runs, and puts a failure in `outlet`. */
export function action(label, work, outlet, kind) {
  const element = button(label, run, kind);
  async function run() {
    element.disabled = true;
    fill(outlet);
    await work().catch((error) => fill(outlet, failure(error)));
    element.disabled = false;
  }
  return element;
}

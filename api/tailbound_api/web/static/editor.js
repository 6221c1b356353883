// A text area laid over a coloured, numbered copy of its own text.

import { fill, h } from "./dom.js";

const TOKENS =
  /((?<!\S)#.*)|([\p{L}_][\p{L}\w]*(?=:(?:\s|$)))|\b(cvar|mean|worst|evar|entropic|variance|std|rms|cdar)(?=\()/gu;
const KINDS = ["comment", "key", "risk"];
const LONGEST_COLOURED = 400;

function coloured(line) {
  if (line.length > LONGEST_COLOURED) return line;
  return line
    .split(TOKENS)
    .map((part, at) => (part && at % 4 ? h(`span.${KINDS[(at % 4) - 1]}`, part) : part));
}

export class Editor {
  #copy = h("div.copy", { ariaHidden: "true" });
  #input = h("textarea", { ariaLabel: "Problem", spellcheck: false, autocapitalize: "off" });
  element = h("div.editor", h("div.sheet", this.#copy, this.#input));

  constructor(onchange) {
    this.#input.oninput = () => {
      this.#paint();
      onchange();
    };
    this.#input.onkeydown = (event) => this.#keepIndent(event);
  }

  get text() {
    return this.#input.value;
  }

  set text(value) {
    this.#input.value = value;
    this.#input.oninput();
  }

  /** Marks these lines, counted from 1. A line's mark goes when it is edited. */
  mark(lines) {
    const rows = [...this.#copy.children];
    rows.forEach((row, index) => row.classList.toggle("faulty", lines.includes(index + 1)));
    rows[lines[0] - 1]?.scrollIntoView({ block: "nearest" });
  }

  goTo(line) {
    const end = this.text.split("\n", line).join("\n").length;
    this.#input.setSelectionRange(end, end);
    this.#input.focus({ preventScroll: true });
    this.#copy.children[line - 1]?.scrollIntoView({ block: "center" });
  }

  /** Redraws only the lines between the first and the last that changed. */
  #paint() {
    const lines = this.text.split("\n");
    const rows = [...this.#copy.children];
    const most = Math.min(lines.length, rows.length);
    let head = 0;
    let tail = 0;
    while (head < most && rows[head].textContent === lines[head]) head++;
    while (head + tail < most && rows.at(-1 - tail).textContent === lines.at(-1 - tail)) tail++;
    for (const row of rows.slice(head, rows.length - tail)) row.remove();
    const changed = lines.slice(head, lines.length - tail).map((line) => h("div", coloured(line)));
    this.#copy.insertBefore(
      fill(new DocumentFragment(), changed),
      rows[rows.length - tail] ?? null,
    );
  }

  #keepIndent(event) {
    if (event.key !== "Enter" || event.ctrlKey || event.metaKey || event.isComposing) return;
    const line = this.text.slice(0, this.#input.selectionStart).split("\n").pop();
    const indent = line.match(/^ */)[0] + (line.endsWith(":") ? "  " : "");
    // Unlike an assignment, this command keeps the browser's undo history.
    if (document.execCommand("insertText", false, `\n${indent}`)) event.preventDefault();
  }
}

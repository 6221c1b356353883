// The files that the user has given the page, and a panel for each table that the problem names.

import { get } from "./api.js";
import { button, card, fill, h } from "./dom.js";
import { TablePanel } from "./table.js";

const SCENARIOS = "scenarios";

/** Each table of the outline: the key of its panel, its file's name and line, and how to read it. */
function entries({ file, needs_table, data_files, reading }) {
  const named = Object.entries(data_files).map(([name, each]) => ({
    ...each,
    key: `data.${name}`,
  }));
  const all = [...(needs_table ? [{ ...file, key: SCENARIOS }] : []), ...named];
  return all.map((each) => ({ ...each, options: reading[each.key] ?? {} }));
}

export class Files {
  #shelf = new Map(); // by name
  #panels = new Map();
  #examples = new WeakSet(); // their files, which are not worth listing once unused
  #own = false; // whether the scenarios are the user's, and not an example's
  #changed;
  #renamed;
  #others = h("div.stack");
  #unused = h("div");

  /** `changed` is told of any change, and `renamed` of a new file for the scenarios. */
  constructor(changed, renamed) {
    [this.#changed, this.#renamed] = [changed, renamed];
    this.scenarios = new TablePanel("Scenario table", changed, (file) => this.#adopt(file));
    this.#panels.set(SCENARIOS, this.scenarios);
    this.element = h("div.side", this.scenarios.element, this.#others, this.#unused);
  }

  #panel(key) {
    if (!this.#panels.has(key)) {
      const title = `Data: ${key.slice("data.".length)}`;
      const panel = new TablePanel(title, this.#changed, (file) => this.#read(panel, file));
      this.#panels.set(key, panel);
      this.#others.append(panel.element);
    }
    return this.#panels.get(key);
  }

  /** With no file, the panel is emptied. */
  #read(panel, file) {
    if (file) this.#shelf.set(file.name, file);
    else this.#shelf.delete(panel.file?.name);
    const reading = file ? panel.read(file) : panel.show(null);
    this.#listUnused();
    return reading;
  }

  async #adopt(file) {
    this.#own = true;
    await Promise.all([this.#read(this.scenarios, file), file && this.#renamed(file.name)]);
  }

  #listUnused() {
    const used = [...this.#panels.values()].map((panel) => panel.file?.name);
    const row = (file) =>
      h(
        "div.row",
        h("strong.grow", file.name),
        button("Use as scenarios", () => this.#adopt(file), "link"),
        button("Remove", () => this.#listUnused(this.#shelf.delete(file.name)), "quiet"),
      );
    const unused = [...this.#shelf.values()].filter(
      (file) => !used.includes(file.name) && !this.#examples.has(file),
    );
    const advice = "Name one under data or random, as {file: NAME}, and it is read when you solve.";
    fill(
      this.#unused,
      unused.length > 0 && card("Other files", unused.map(row), h("p.muted", advice)),
    );
  }

  /** Keeps a panel for each of the outline's tables, and reads those whose file or options are new. */
  async follow(outline) {
    const wanted = entries(outline);
    for (const [key, panel] of this.#panels) {
      if (key === SCENARIOS || wanted.some((each) => each.key === key)) continue;
      panel.element.remove();
      this.#panels.delete(key);
    }
    const reads = wanted.map(({ key, name, options }) => {
      const panel = this.#panel(key);
      const file = this.#shelf.get(name ?? panel.file?.name);
      if (file && (file !== panel.file || !panel.follows(options))) panel.read(file, options);
      else if (!panel.file && !panel.dataset) panel.expect(name, options);
      return panel.ready;
    });
    this.#listUnused();
    await Promise.all(reads);
  }

  /**
   * Each file goes wherever the text names it. One that it does not name goes to the panel that it
   * was dropped on. Otherwise it is the scenarios, unless that could be a mistake.
   */
  async take(files, outline, { target, example } = {}) {
    const wanted = outline ? entries(outline) : [];
    const strangers = files.filter((file) => !wanted.some(({ name }) => name === file.name));
    for (const file of files) this.#shelf.set(file.name, file);
    for (const file of example ? files : []) this.#examples.add(file);
    const isOwn = ({ key, name }) => key === SCENARIOS && files.some((file) => file.name === name);
    this.#own ||= !example && wanted.some(isOwn);
    const following = outline && this.follow(outline);
    const lacking = ({ key }) =>
      key !== SCENARIOS && !this.#panel(key).file && !this.#panel(key).dataset;
    const free =
      !(this.#own && this.scenarios.dataset) && !wanted.some((e) => lacking(e) || isOwn(e));
    const aimed = [...this.#panels.values()].find((panel) => panel.element.contains(target));
    const panel = aimed ?? (free && (outline?.needs_table ?? true) && this.scenarios);
    if (strangers.length === 1 && panel) await panel.onfile(strangers[0]);
    this.#listUnused();
    await following;
  }

  clear() {
    this.#shelf.clear();
    this.#own = false;
    for (const panel of this.#panels.values()) panel.show(null);
  }

  /** What `restore` needs after a reload. */
  get stored() {
    const read = [...this.#panels].filter(([, panel]) => panel.dataset);
    const tables = read.map(([key, { dataset, written }]) => ({ key, id: dataset.id, written }));
    return { tables, own: this.#own };
  }

  async restore({ tables, own }) {
    this.#own = own;
    const found = await Promise.all(
      tables.map(({ id }) => get(`datasets/${id}`).catch(() => null)),
    );
    tables.forEach(({ key, written }, at) => this.#panel(key).show(found[at], written));
  }

  /** The query that names each table's dataset, and a fault for each that is not the one named. */
  async choices(outline) {
    await this.follow(outline);
    const [query, errors] = [{ data: [] }, []];
    for (const { key, name, line, options } of entries(outline)) {
      const { dataset, error, file } = this.#panel(key);
      const refuse = (message) => errors.push({ path: `${key}.file`, message, line });
      const other = dataset && name !== dataset.name ? `, or write ${dataset.name} here` : "";
      if (error && (!name || name === file?.name)) refuse(error.message);
      else if (name && (!dataset || other)) refuse(`Drop ${name} on this page${other}.`);
      else if (dataset && !this.#panel(key).follows(options))
        refuse(`Drop ${dataset.name} on this page again, so that it is read as you now ask.`);
      else if (key === SCENARIOS) query.dataset = dataset?.id;
      else query.data.push(`${key.slice("data.".length)}:${dataset.id}`);
    }
    return { query, errors };
  }
}

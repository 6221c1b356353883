// The files that a problem names under `data` or `random`: each has a panel of its own.

import { h } from "./dom.js";
import { TablePanel } from "./table.js";

export class DataFiles {
  #panels = new Map();
  #onread;
  element = h("div.stack");

  constructor(onread) {
    this.#onread = onread;
  }

  #panel(name) {
    if (!this.#panels.has(name)) {
      this.#panels.set(name, new TablePanel(this.#onread, `Data: ${name}`));
      this.element.append(this.#panels.get(name).element);
    }
    return this.#panels.get(name);
  }

  /** Reads the file if the outline names it there, and tells whether it does. */
  async offer(file, { data_files }) {
    const names = Object.keys(data_files).filter((name) => data_files[name].name === file.name);
    await Promise.all(names.map((name) => this.#panel(name).read(file)));
    return names.length > 0;
  }

  /** Keeps a panel for each of the outline's files, and no others. */
  follow({ data_files }) {
    for (const [name, panel] of this.#panels) {
      if (Object.hasOwn(data_files, name)) continue;
      panel.element.remove();
      this.#panels.delete(name);
    }
    Object.keys(data_files).forEach((name) => this.#panel(name));
  }

  /** `NAME:ID` for each file that has been read, and a fault for each that has not. */
  async choices(outline) {
    this.follow(outline);
    const [data, errors] = [[], []];
    for (const [name, { name: file, line }] of Object.entries(outline.data_files)) {
      await this.#panel(name).ready;
      const { dataset } = this.#panel(name);
      if (dataset?.name === file) data.push(`${name}:${dataset.id}`);
      else errors.push({ path: `data.${name}.file`, message: `Drop ${file} on this page.`, line });
    }
    return { data, errors };
  }
}

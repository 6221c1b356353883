// A table: drop a file, see how it was read, and settle what was unclear.

import { post } from "./api.js";
import { button, card, field, filePicker, fill, h, notes, table } from "./dom.js";
import { count, number } from "./format.js";

const CHOICES = {
  delimiter: [
    "Cells are split by",
    { comma: "Comma", semicolon: "Semicolon", tab: "Tab", space: "Space", pipe: "Pipe" },
  ],
  decimal: ["Decimal mark", { point: "Point: 1,234.5", comma: "Comma: 1.234,5" }],
  header: ["First row", { true: "Names", false: "Numbers" }],
  drop_incomplete: ["Incomplete rows", { true: "Drop them" }, "Refuse them"],
  returns: ["Prices", { simple: "Use simple returns", log: "Use log returns" }, "Use as they are"],
  transpose: ["Scenarios are in", { true: "Columns" }, "Rows"],
};
const ENTRIES = {
  skip_rows: ["Rows above the table", "number"],
  skip_footer: ["Rows below the table", "number"],
  encoding: ["Encoding", "text"],
  sheet: ["Sheet", "text"],
  table: ["Table, of several", "text"],
  index: ["Label column", "text"],
  missing: ["Code for no value", "text"],
};
export const AFTER_READING = ["drop_incomplete", "index", "missing", "transpose", "returns"];
const DELIMITERS = { ",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces" };
const FORMATS = { text: "Text", xlsx: "Excel workbook", parquet: "Parquet", npy: "NumPy array" };

function reading({ format, options }) {
  const { encoding, delimiter, decimal, sheet, table, header, skip_rows, skip_footer } = options;
  const facts = [
    FORMATS[format] ?? format,
    encoding,
    sheet && `sheet “${sheet}”`,
    table && `table “${table}”`,
    delimiter && `split by ${DELIMITERS[delimiter] ?? delimiter}`,
    decimal && `decimal ${decimal === "," ? "comma" : "point"}`,
    header === false && "no header",
    skip_rows && `${count(skip_rows, "row")} skipped above`,
    skip_footer && `${count(skip_footer, "row")} skipped below`,
  ];
  return facts.filter(Boolean).join(" · ");
}

function preview({ columns, preview: rows }) {
  const headings = columns.slice(0, rows[0]?.length ?? 0).map((name) => [name, "number"]);
  const cells = (row) => row.map((value) => number(value, 8));
  return h("div.preview", table(headings, rows, cells));
}

const badCells = ({ bad_cells }) =>
  Object.entries(bad_cells).map(
    ([name, { count: cells, row, text }]) =>
      `${name} has ${count(cells, "cell")} without a number, first in row ${row} (${text || "blank"}).`,
  );

export class TablePanel {
  /** The uploaded table, as the server describes it; null while there is none. */
  dataset = null;
  /** Settles once the latest upload has been read or refused. */
  ready = Promise.resolve();
  file = null;
  /** Why the file could not be read. */
  error = null;
  /** The reading options in the problem's text, under which the file is read. */
  written = {};
  #options = {}; // those that the user has chosen here, which come first
  #expected = null;
  #upload = new AbortController();
  #onread;
  #body = h("div.stack");

  /** `onread` is called whenever `dataset` changes, and `onfile` when the user chooses a file. */
  constructor(title, onread, onfile) {
    this.element = card(title, this.#body);
    [this.#onread, this.onfile] = [onread, onfile];
    this.#draw();
  }

  /** Shows a table that is already on the server, or none. */
  show(dataset, written = {}) {
    this.#upload.abort();
    [this.file, this.written] = [null, written];
    this.#settle(dataset);
  }

  /** Asks for this file by name. */
  expect(name, written) {
    [this.#expected, this.written] = [name, written];
    this.#draw();
  }

  /** Whether it was read with these options. One that applies after reading need only be named. */
  follows(written) {
    const stale = (key) => JSON.stringify(written[key]) !== JSON.stringify(this.written[key]);
    const settled = (key) => AFTER_READING.includes(key) && key in written;
    return Object.keys({ ...written, ...this.written }).every((key) => !stale(key) || settled(key));
  }

  read(file, written = this.written) {
    const kept = Object.entries(this.#options).filter(([key]) => !(key in written));
    const options = file === this.file ? Object.fromEntries(kept) : {};
    [this.file, this.written] = [file, written];
    return this.#reread(options);
  }

  #reread(options) {
    this.#upload.abort();
    const [{ file }, { signal }] = [this, (this.#upload = new AbortController())];
    [this.#options, this.dataset, this.error] = [options, null, null];
    fill(this.#body, h("p.muted", { role: "status" }, `Reading ${file.name}…`), h("progress"));
    const chosen = Object.entries(options).filter(([, value]) => value !== undefined);
    const query = { ...this.written, ...Object.fromEntries(chosen), name: file.name };
    this.ready = post("datasets", {
      query,
      body: file,
      type: "application/octet-stream",
      signal,
    }).then(
      (dataset) => signal.aborted || this.#settle(dataset),
      (error) => signal.aborted || this.#settle(null, error),
    );
    return this.ready;
  }

  #settle(dataset, error) {
    [this.dataset, this.error] = [dataset, error];
    this.#draw(error);
    this.#onread();
  }

  #draw(error) {
    const picker = filePicker("Choose a file", ([file]) => this.onfile(file));
    const name = this.dataset?.name ?? this.file?.name;
    if (!name) {
      const kinds = h(
        "span.muted",
        "CSV, TSV, Excel, Parquet or .npy, with a row for each scenario",
      );
      return fill(
        this.#body,
        h("div.drop", h("strong", `Drop ${this.#expected ?? "a table"} here`), kinds, picker),
      );
    }
    const remove = button("Remove", () => this.onfile(null), "quiet");
    fill(
      this.#body,
      h("div.row", h("strong.grow", name), remove, picker),
      error &&
        h(
          "div.stack",
          { role: "alert" },
          notes(
            error.faults.map((fault) => fault.message),
            "bad",
          ),
        ),
      this.dataset && this.#report(this.dataset),
      this.file && this.#optionsForm(error?.status === 422),
    );
  }

  #report(dataset) {
    const size = `${count(dataset.rows, "row")} × ${count(dataset.columns.length, "column")}`;
    const leftOut = Object.entries(dataset.left_out).map(([name, reason]) =>
      h(
        "p.muted",
        "Left out: ",
        h("code", name),
        ` (${reason}) `,
        this.#override("Use it", "include", name),
      ),
    );
    const doubtful = Object.entries(dataset.doubtful).map(([name, reason]) => {
      const choices = [
        this.#override("Use it", "include", name),
        this.#override("Leave it out", "exclude", name),
      ];
      return h("p.note.warn", "Is ", h("code", name), ` data? ${reason} `, choices);
    });
    return [
      h("div", h("strong", size), h("p.muted", reading(dataset))),
      preview(dataset),
      h("div.stack.limited", doubtful, notes([...badCells(dataset), ...dataset.warnings]), leftOut),
    ];
  }

  /** A button that reads the file again with this column under `include` or `exclude`. */
  #override(label, key, column) {
    const options = { ...this.written, ...this.#options };
    for (const list of ["include", "exclude"])
      options[list] = (options[list] ?? []).filter((name) => name !== column);
    options[key].push(column);
    return this.file && button(label, () => this.#reread(options), "link");
  }

  #optionsForm(open) {
    const given = this.#options;
    const selects = Object.entries(CHOICES).map(([name, [label, choices, unset = "Detect"]]) => {
      const options = Object.entries({ "": unset, ...choices }).map(([value, text]) =>
        h("option", { value, selected: value === given[name] }, text),
      );
      return field(label, h("select", { name }, options));
    });
    const inputs = Object.entries(ENTRIES).map(([name, [label, type]]) =>
      field(
        label,
        h("input", { name, type, min: 0, placeholder: "Detect", value: given[name] ?? "" }),
      ),
    );
    const onsubmit = (event) => {
      event.preventDefault();
      const chosen = [...new FormData(event.target)].filter(([, value]) => value !== "");
      this.#reread({
        include: given.include,
        exclude: given.exclude,
        ...Object.fromEntries(chosen),
      });
    };
    const form = h(
      "form.stack",
      { onsubmit },
      h("div.fields", selects, inputs),
      h("div", h("button.plain", "Read again")),
    );
    return h("details", { open }, h("summary", "Change how it is read"), form);
  }
}

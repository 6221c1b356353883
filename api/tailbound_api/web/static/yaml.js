// Just enough YAML for the editor's conveniences. Only the server decides what a problem means.

const PLAIN = /^[A-Za-z_](?:[\w .()*@+/<=>^-]*[\w)])?$/;
const EXPRESSION = /^-?[A-Za-z_\d(][\w .,()[\]*@+/<=>^-]*[\w)\]]$/;
const SPECIAL = /^(?:true|false|null|[-+]?(?:0[xo]\w+|[\d._]+(?:e[-+]?\d+)?))$/i;
const FILE =
  /(\bfile["']?\s*:\s*)("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|[^\s,}#][^,}#\n]*?)(?=\s*(?:[,}#\n]|$))/d;

const isMapping = (value) => value?.constructor === Object;

/** Keeps every digit of a long whole number, such as a seed. */
export const fromJson = (text) =>
  JSON.parse(text, (_, value, context) =>
    /^-?\d{16,}$/.test(context?.source) ? BigInt(context.source) : value,
  );

function inline(value, pattern = PLAIN) {
  if (Array.isArray(value)) return `[${value.map((item) => inline(item)).join(", ")}]`;
  const bare = typeof value === "string" && pattern.test(value) && !SPECIAL.test(value);
  return bare || typeof value === "bigint" ? String(value) : JSON.stringify(value);
}

export function toYaml(mapping, indent = "") {
  const entry = ([key, value]) => {
    const head = `${indent}${inline(key)}:`;
    if (isMapping(value) && Object.keys(value).length)
      return `${head}\n${toYaml(value, `${indent}  `)}`;
    if (!Array.isArray(value?.[0])) return `${head} ${inline(value, EXPRESSION)}\n`;
    return `${head}\n${value.map((row) => `${indent}  - ${inline(row)}\n`).join("")}`;
  };
  return Object.entries(mapping).map(entry).join("");
}

/** Where a top-level key's entry starts, and its text with the comments blanked. */
function section(text, key) {
  const bare = text.replace(/"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|(?<!\S)#.*/g, (found) =>
    found[0] === "#" ? " ".repeat(found.length) : found,
  );
  const flow = `(?:^${key}|"${key}")\\s*:\\s*\\{[^}]*`;
  const found = new RegExp(`${flow}|^${key}\\s*:.*(?:\\n(?:[ \\t].*)?)*`, "m").exec(bare);
  return { start: found?.index ?? 0, body: found?.[0] ?? "" };
}

/** The file under `scenarios`: its name without folders, and where it stands in the text. */
export function scenarioFile(text) {
  const { start, body } = section(text, "scenarios");
  const found = FILE.exec(body);
  if (!found) return null;
  const [from, to] = found.indices[2].map((index) => start + index);
  const path = found[2].replace(/^["']|["']$/g, "").replaceAll('\\"', '"');
  return {
    name: path.split(/[/\\]/).pop(),
    from,
    to,
    line: text.slice(0, from).split("\n").length,
  };
}

export function withScenarioFile(text, name) {
  const file = scenarioFile(text);
  if (!file || file.name === name) return text;
  const written = text.trimStart().startsWith("{") ? JSON.stringify(name) : inline(name);
  return text.slice(0, file.from) + written + text.slice(file.to);
}

/** False where the problem reads no table, or has rows or a dataset of its own. */
export const needsTable = (text) =>
  /\bcolumns?["']?\s*:/.test(text) &&
  !/\b(?:dataset|rows)["']?\s*:/.test(section(text, "scenarios").body);

/** The plain numbers under `data`, by name. */
export function dataNumbers(text) {
  const entries = section(text, "data").body.matchAll(
    /([\p{L}_][\p{L}\w]*)"?\s*:\s*([-+.\d][-+.\deE]*)/gu,
  );
  return new Map([...entries].map(([, name, value]) => [name, Number(value)]));
}

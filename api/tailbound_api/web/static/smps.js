// A problem in three SMPS files, which may come together or one by one.

import { post } from "./api.js";

const KINDS = { ".cor": /\.(core?|mps)$/i, ".tim": /\.time?$/i, ".sto": /\.sto(ch)?$/i };
const held = new Map();

const kindOf = (file) => Object.keys(KINDS).find((kind) => KINDS[kind].test(file.name));

export const isSmps = (file) => kindOf(file) !== undefined || /\.smps$/i.test(file.name);

/** Keeps the files, and gives the kinds that are still missing. */
export function holdSmps(files) {
  if (held.size === Object.keys(KINDS).length && files.some((file) => kindOf(file) === ".cor"))
    held.clear();
  for (const file of files.filter(kindOf)) held.set(kindOf(file), file);
  return Object.keys(KINDS).filter((kind) => !held.has(kind));
}

const base64 = (file) =>
  new Promise((resolve, onerror) => {
    const reader = new FileReader();
    Object.assign(reader, { onerror, onload: () => resolve(reader.result.split(",")[1] ?? "") });
    reader.readAsDataURL(file);
  });

/** The problem in the files that are held, as text for the editor. */
export async function smpsText(relax_integers) {
  const named = [...held.values()].map(async (file) => [file.name, await base64(file)]);
  const files = Object.fromEntries(await Promise.all(named));
  const body = JSON.stringify({ files, relax_integers });
  return (await post("drafts/smps", { body, type: "application/json" })).text;
}

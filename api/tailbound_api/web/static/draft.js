// The problem being edited, which outlasts the editor's view, and what the server reads in it.

import { get, post } from "./api.js";

const DRAFT = "tailbound.draft.1";

/** Kept in the tab, over a reload. `loaded` is the text before the user's own edits. */
export const draft = JSON.parse(sessionStorage.getItem(DRAFT)) ?? {
  text: null,
  loaded: null,
  files: null,
};
let opening = null;

export function keepDraft() {
  try {
    sessionStorage.setItem(DRAFT, JSON.stringify(draft));
  } catch {
    sessionStorage.removeItem(DRAFT); // too large to keep; an older draft would mislead
  }
}

export const mayReplace = () =>
  draft.text === draft.loaded || confirm("Replace the problem that you have edited?");

/** Goes to the editor with a stored job's problem and its table. */
export async function editProblemOf(job) {
  const stored = await get(`jobs/${job}/draft`);
  if (!mayReplace()) return;
  opening = stored;
  location.hash = "#/";
}

/** The text and dataset that `editProblemOf` left for the editor, once; otherwise null. */
export function takeOpening() {
  const taken = opening;
  opening = null;
  return taken;
}

export const postText = (path, text, query) =>
  post(path, { query, body: text, type: "application/yaml" });

export const outline = (text) => postText("drafts/outline", text);

export const withScenarioFile = async (text, name) =>
  (await postText("drafts/scenario-file", text, { name })).text;

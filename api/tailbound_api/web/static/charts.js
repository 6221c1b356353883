// Plotly, loaded when it is first needed, in the page's own colours.

import { h } from "./dom.js";

const CONFIG = { displayModeBar: false, responsive: true };
let loading;

function plotly() {
  loading ??= new Promise((resolve, reject) => {
    const onload = () => resolve(window.Plotly);
    function onerror() {
      loading = null;
      reject(new Error("The charts could not be loaded."));
    }
    document.head.append(h("script", { src: "static/plotly.js", onload, onerror }));
  });
  return loading;
}

export const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

/** Plotly reads tags, entities and %{…} in labels. A user's words must pass through here. */
export const literal = (text) => text.replace(/[&<>%$]/g, (sign) => `&#${sign.charCodeAt(0)};`);

export const chart = (description) => h("div.chart", { role: "img", ariaLabel: description });

export const axis = (text, settings = {}) => ({
  title: { text, font: { size: 12 }, standoff: 8 },
  gridcolor: colour("line"),
  linecolor: colour("line"),
  zeroline: false,
  automargin: true,
  fixedrange: true,
  exponentformat: "e", // a raised exponent would need an inline style
  minexponent: 6,
  ...settings,
});

export async function draw(element, traces, layout) {
  const library = await plotly();
  if (!element.isConnected) return;
  const base = {
    font: { family: getComputedStyle(document.body).fontFamily, color: colour("muted"), size: 12 },
    margin: { l: 8, r: 12, t: 12, b: 8, pad: 3 },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal" },
    hoverlabel: {
      bgcolor: colour("card"),
      bordercolor: colour("line"),
      font: { color: colour("ink") },
    },
  };
  await library.react(element, traces, { ...base, ...layout }, CONFIG);
}

export function purgeCharts(parent) {
  for (const element of parent.querySelectorAll(".js-plotly-plot")) window.Plotly.purge(element);
}

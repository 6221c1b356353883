// The form that starts a sweep.

import { field, h, notes } from "./dom.js";

const rounded = (value) => Number(value.toPrecision(12));

/** `numbers` are the problem's own, by name; `start` is given the parameter and its values. */
export function sweepForm(numbers, start) {
  if (!numbers.size)
    return notes([
      "A sweep varies one number. Name it under data, as in “limit: 0.02”, and use the name in the problem.",
    ]);
  const parameter = h(
    "select",
    [...numbers.keys()].map((name) => h("option", name)),
  );
  const [from, to] = [0, 1].map(() => h("input", { type: "number", step: "any", required: true }));
  const points = h("input", { type: "number", min: 2, max: 1000, value: 11, required: true });
  parameter.onchange = () => {
    const value = numbers.get(parameter.value);
    const isLevel = value >= 0.8 && value < 1;
    [from.value, to.value] = (isLevel ? [0.8, 0.99] : [0.5 * value, 1.5 * value || 1]).map(rounded);
  };
  parameter.onchange();
  function onsubmit(event) {
    event.preventDefault();
    const [first, last, length] = [from, to, points].map((input) => input.valueAsNumber);
    const values = Array.from({ length }, (_, index) =>
      rounded(first + ((last - first) * index) / (length - 1)),
    );
    start({ parameter: parameter.value, values });
  }
  const fields = [
    field("Number", parameter),
    field("From", from),
    field("To", to),
    field("Points", points),
  ];
  return h("form.fields.sweep", { onsubmit }, fields, h("button.primary", "Run sweep"));
}

// Numbers and names for people to read. Everything from the source goes into the page as text, never as markup.
const UNITS = [[1, "s"], [1e-3, "ms"], [1e-6, "µs"], [1e-9, "ns"], [1e-12, "ps"]];
const PREFIXES = [[1e9, "G"], [1e6, "M"], [1e3, "k"]];
const MOST_PLACES = 12;

export const $ = (id) => document.getElementById(id);

export function element(tag, properties, ...content) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...content);
  return made;
}

// Text that has not changed is left alone, so that it can be selected and copied.
export function write(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

// Gives a function that says whether its argument differs from the last one.
export function changes() {
  let last;
  return (value) => last !== (last = JSON.stringify(value));
}

export const unitFor = (seconds) => UNITS.find(([size]) => Math.abs(seconds) >= size) ?? UNITS.at(-1);

export const digits = (value, count) => (value === null ? "–" : String(Number(value.toPrecision(count))));

export function prefixed(value, count = 3) {
  const [size, prefix] = PREFIXES.find(([size]) => Math.abs(value) >= size) ?? [1, ""];
  return digits(value / size, count) + prefix;
}

export function timeText(seconds, count = 4) {
  const [size, unit] = seconds ? unitFor(seconds) : UNITS[0];
  return `${digits(seconds / size, count)} ${unit}`;
}

// The decimal places at which a step of this size shows.
export const placesFor = (step) => Math.min(Math.max(Math.ceil(-Math.log10(step) - 1e-9), 0), MOST_PLACES);

// A value to the precision of its standard deviation.
export function measured(value, std) {
  if (value === null || std === null) return "–";
  const places = placesFor(std / 10);
  return `${value.toFixed(places)} ± ${places < MOST_PLACES ? std.toFixed(places) : digits(std, 1)}`;
}

export const sentence = (text) => text && text[0].toUpperCase() + text.slice(1).replace(/\.?$/, ".");

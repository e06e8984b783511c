// The run's results: its main numbers, the window at the cursor, its neighbours, and the summary.
import { Chart } from "./chart.js";
import { delaysPlot, eyePlot, innovationsPlot, ratePlot, windowPlot } from "./plots.js";
import { $, changes, digits, element, measured, placesFor, unitFor, write } from "./text.js";

const MOST_ROWS = 500; // of the table
const HINTS = {
  rate: "Bars are 95 % intervals.",
  delays: "Bars are 95 % intervals. Click to go to a window.",
  innovations: "Click to go to a window.",
};
const isNewReadings = changes(), isNewTable = changes(), isNewText = changes(), isNewCharts = changes();
const folded = new Chart($("folded")), history = new Chart($("history"));

// A row of tabs, of which only some apply at a time. Gives the one that was last pressed, or else the first.
export function tabs(home, redraw) {
  let pressed = null;
  for (const button of home.children) button.onclick = () => redraw((pressed = button.value));
  return (offered) => {
    const chosen = offered.includes(pressed) ? pressed : offered[0];
    for (const button of home.children) {
      button.hidden = !offered.includes(button.value);
      button.ariaPressed = button.value === chosen;
    }
    return chosen;
  };
}

function drawTable({ result, signals }) {
  if (!isNewTable(result)) return;
  const [size, unit] = unitFor(result?.period_s ?? 0.1), rows = result?.amplitudes ?? [];
  const names = rows.length > 1 ? rows.map((_, signal) => `amplitude ${signal}`) : ["amplitude"];
  const headings = ["", `delay (${unit})`, `± (${unit})`, ...names, ...(result?.match ? ["match"] : [])];
  $("headings").replaceChildren(...headings.map((heading) => element("th", {}, heading)));
  const delays = result?.delays_s ?? [];
  $("delays").replaceChildren(...delays.slice(0, MOST_ROWS).map((delay, k) => {
    const std = result.delay_std_s[k] / size;
    const cells = [String(k), (delay / size).toFixed(placesFor(std / 10)), digits(std, 2)];
    cells.push(...rows.map((row, signal) => measured(row[k], result.amplitude_std[signal][k])));
    if (result.match) cells.push(`${Math.round(100 * result.match[k])} %`);
    return element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));
  }));
  const more = [[delays.length - MOST_ROWS, "innovations"], [signals - rows.length, "signals"]].filter(([count]) => count > 0);
  const left = more.map(([count, what]) => `The download has ${count} more ${what}.`).join(" ");
  const none = result?.status === "ok" ? "This window has no innovations." : "None are given unless the window is ok.";
  write($("more"), result && !delays.length ? none : left);
}

function drawMessage({ result, text }, isBeacon) {
  $("beacon").hidden = !isBeacon;
  $("text-row").hidden = !text;
  write($("bits"), result?.bits ?? "");
  if (!isNewText(text ?? null)) return;
  $("text").replaceChildren(text?.before ?? "", element("mark", {}, text?.now ?? ""));
  $("text").scrollTop = $("text").scrollHeight;
}

export function resultsPanel(seek, redraw) {
  const windowTab = tabs($("window-tabs"), redraw), historyTab = tabs($("history-tabs"), redraw);
  return (state) => {
    const { result, raster, trace, count } = state;
    if (isNewReadings(state.readings)) {
      const reading = ([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value));
      $("readings").replaceChildren(...state.readings.map(reading));
    }
    write($("summary"), state.summary);
    drawTable(state);
    drawMessage(state, Boolean(state.signal?.bit_rate));

    const view = windowTab(!raster ? [] : raster.take_turns ? ["pixels", "pooled"] : ["pooled", "pixels"]);
    const offered = { eye: trace?.eye?.length, rate: result && state.rates.length > 1, delays: state.history?.steady, innovations: state.history?.stems };
    const kind = historyTab(Object.keys(offered).filter((key) => offered[key]));
    write($("history-hint"), count > 1 ? (HINTS[kind] ?? "") : "");
    write($("window-title"), state.signals > 1 && !trace?.rates ? `Events and fit of one of ${state.signals} signals` : "Events and fit");
    if (!isNewCharts([state.run, state.player.cursor, count, Boolean(result), view, kind])) return;
    folded.show(result && windowPlot(state, view === "pixels"), result && !trace ? "This window has no events to show." : "");
    const plots = { eye: eyePlot, rate: ratePlot, delays: delaysPlot, innovations: innovationsPlot };
    history.show(kind ? plots[kind](state, seek) : null);
  };
}

// What each chart shows: the state, turned into the layers that chart.js draws. The colours are those of `--plot`.
import { digits, measured, placesFor, prefixed, timeText, unitFor } from "./text.js";

const ON = "#d55e00", OFF = "#0072b2", FIT = "#222222", GREY = "#999999", DELAY = "#007a58", REFUSED = "#c62828";
const SERIES = ["#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222", "#d55e00"];
const Z95 = 1.96;
const SPARSE = 600; // points; more are drawn smaller
const SETTLED = 3; // a rate whose error is more than so many times the median does not widen the axis

const scaled = (values, size) => values.map((value) => value / size);

function byPolarity({ on }, x, y, style) {
  return [[true, "ON events", ON], [false, "OFF events", OFF]].map(([polarity, name, colour]) => {
    const [own, heights] = [x, y].map((values) => values.filter((_, n) => on[n] === polarity));
    const radius = x.length < SPARSE ? 2.2 : 1.1;
    return { kind: "dots", name, colour, radius, x: own, y: heights, ...style, text: (n) => style.text(heights[n]) };
  });
}

function ratesLayers(trace, size) {
  const x = scaled(trace.times, size), text = (rate) => `${prefixed(Math.round(Math.abs(rate)))}/s`;
  const layers = byPolarity(trace, x, trace.levels, { kind: "bars", width: x[1] - x[0], text });
  if (!trace.fit.length) return layers;
  // The fit holds the rate of ON events and then that of OFF events, which are two lines.
  const broken = (values) => values.toSpliced(values.length / 2, 0, null), y = broken(trace.fit);
  const fit = { kind: "line", name: "fitted rate", colour: FIT, x: broken(scaled(trace.fit_times, size)), y };
  return [...layers, { ...fit, text }];
}

function levelsLayers(trace, size, levelled) {
  const x = scaled(trace.times, size), y = levelled ? trace.levels : trace.rows;
  const places = placesFor((Math.max(...y) - Math.min(...y) || 1) / 1000);
  const text = (level) => String(Number(level.toFixed(places)));
  const layers = byPolarity(trace, x, y, { text });
  if (trace.pulses && trace.rows.every((row) => !row) && x.every((time, n) => !n || time >= x[n - 1])) {
    layers.unshift({ kind: "line", steps: true, name: "trace", colour: GREY, x, y, text });
  }
  if (!trace.fit.length) return layers;
  const fit = { kind: "line", name: "fitted signal", colour: FIT, x: scaled(trace.fit_times, size), y: trace.fit };
  return [...layers, { ...fit, text }];
}

function resultLayers(result, size, unit) {
  const layers = [], x = scaled(result.delays_s, size), std = scaled(result.delay_std_s, size);
  if (result.unexplained_s.length) {
    const [from, to] = [0, 1].map((end) => result.unexplained_s.map((span) => span[end] / size));
    const width = to.map((end, n) => end - from[n]), text = (n) => `${digits(from[n], 4)} to ${digits(to[n], 4)} ${unit}`;
    layers.push({ kind: "spans", name: "unexplained", colour: GREY, alpha: 0.25, x: from, width, text });
  }
  const [low, high] = [-Z95, Z95].map((z) => x.map((delay, k) => delay + z * std[k]));
  const places = placesFor(result.period_s / size / 5000);
  // A beacon's bits take the place of the flags.
  const labels = result.bits ? null : x.map((delay, k) => `${k}: ${delay.toFixed(Math.min(places, placesFor(std[k])))} ${unit}`);
  const text = (k) => `${k}: ${measured(x[k], std[k])} ${unit}`;
  layers.push({ kind: "markers", name: "delays", colour: DELAY, x, low, high, labels, text });
  if (result.bits) {
    const bits = [...result.bits], starts = bits.map((_, n) => (result.first_bit_s + n * result.bit_s) / size);
    const width = bits.map(() => result.bit_s / size);
    layers.push({ kind: "bits", name: "bits", colour: FIT, x: starts, width, bits, text: (n) => bits[n] });
  }
  return layers;
}

export function windowPlot({ result, trace, raster, folds }, byPixel) {
  const [size, unit] = unitFor(result.period_s);
  let layers = [], height = " ";
  if (byPixel) {
    layers = byPolarity(raster, scaled(raster.times, size), raster.rows, { text: (row) => `row ${row}` });
    height = raster.by_phase ? "pixel, in order of phase" : "pixel";
  } else if (trace?.rates) {
    [layers, height] = [ratesLayers(trace, size), "events/s, OFF below 0"];
  } else if (trace) {
    // The levels of many pixels can be laid over each other only with a fit.
    const levelled = trace.fit.length > 0 || trace.pulses || trace.rows.every((row) => !row);
    [layers, height] = [levelsLayers(trace, size, levelled), levelled ? "level" : "channel"];
  }
  return {
    layers: [...layers, ...resultLayers(result, size, unit)],
    range: [0, result.period_s / size],
    unit,
    labels: [folds > 1 ? `time in the period (${unit}), ${folds} periods folded` : `time in the window (${unit})`, height],
    headroom: result.bits ? 34 : 14,
  };
}

// The windows that were not ok and the one that is shown, on an axis of time on which a click goes to a window.
function timeline({ history, player }, seek) {
  const begin = Math.min(...history.windows.map(([start]) => start));
  const end = Math.max(...history.windows.map(([start, length]) => start + length));
  const [size, unit] = unitFor(end);
  const spans = (windows) => ({
    kind: "spans", x: windows.map(([start]) => start / size), width: windows.map(([, length]) => length / size),
  });
  const refused = history.windows.filter(([, , status]) => status !== "ok");
  const shown = history.windows[player.cursor - history.first];
  const layers = [{ ...spans([shown]), name: "this window", colour: OFF, alpha: 0.16 }];
  if (refused.length) layers.push({ ...spans(refused), name: "not ok", colour: REFUSED, alpha: 0.2, text: (n) => refused[n][2] });
  const onClick = (x) => seek(history.first + Math.max(history.windows.findLastIndex(([start]) => start <= x * size), 0));
  return { layers: history.windows.length > 1 ? layers : [], range: [begin / size, end / size], size, unit, onClick };
}

export function delaysPlot(state, seek) {
  const base = timeline(state, seek), { times, offsets, noises, delays } = state.history.steady;
  const reaches = offsets.flatMap((row, k) => row.map((offset, n) => Math.abs(offset) + Z95 * noises[k][n]));
  const [size, unit] = unitFor(reaches.sort((a, b) => a - b)[Math.floor(0.9 * (reaches.length - 1))]);
  const length = state.history.windows[0][1];
  const series = offsets.map((row, k) => {
    const y = scaled(row, size), std = scaled(noises[k], size);
    const [low, high] = [-Z95, Z95].map((z) => y.map((offset, n) => offset + z * std[n]));
    // Side by side within their window, so that their bars do not hide each other.
    const x = times.map((time) => (time + 0.6 * length * ((k + 0.5) / offsets.length - 0.5)) / base.size);
    const name = k < SERIES.length ? `at ${timeText(delays[k], 2)}` : "", colour = SERIES[k] ?? GREY;
    return { kind: "ranges", name: name && `${k}: ${name}`, colour, x, y, low, high, text: (n) => `${measured(y[n], std[n])} ${unit}` };
  });
  return { ...base, layers: [...base.layers, ...series], labels: [`time (${base.unit})`, `offset (${unit})`] };
}

export function innovationsPlot(state, seek) {
  const base = timeline(state, seek), stems = state.history.stems;
  const x = stems.map(([time]) => time / base.size), y = stems.map(([, amplitude]) => amplitude ?? 0);
  const [low, high] = [Math.min, Math.max].map((pick) => y.map((amplitude) => pick(amplitude, 0)));
  const layer = { kind: "ranges", name: "innovations", colour: SERIES[0], x, y, low, high, text: (n) => digits(stems[n][1], 3) };
  return { ...base, layers: [...base.layers, layer], labels: [`time (${base.unit})`, "amplitude"] };
}

export function ratePlot({ rates, time_s, result, folds }) {
  const end = Math.max(...rates.map(([time]) => time)), [size, unit] = unitFor(end);
  const [x, y, std] = [0, 1, 2].map((column) => rates.map((point) => point[column] / (column ? 1 : size)));
  const [low, high] = [-Z95, Z95].map((z) => y.map((hertz, n) => hertz + z * std[n]));
  const usual = std.toSorted((a, b) => a - b)[std.length >> 1];
  const [lows, highs] = [low, high].map((ends) => ends.filter((_, n) => std[n] <= SETTLED * usual));
  const bottom = Math.min(...lows), top = Math.max(...highs);
  // However uncertain a point is, it stays in view if it is at another rate.
  const outliers = std.map((own, n) => own > SETTLED * usual && low[n] <= top && high[n] >= bottom);
  const shown = { x: [time_s / size], width: [(folds * result.period_s) / size] };
  const layers = [
    { kind: "spans", name: "this window", colour: OFF, alpha: 0.16, ...shown },
    { kind: "ranges", name: "rate", colour: SERIES[0], x, y, low, high, outliers, text: (n) => `${measured(y[n], std[n])} Hz` },
  ];
  return { layers, range: [0, end / size], unit, labels: [`time in the run (${unit})`, "rate (Hz)"] };
}

export function eyePlot({ trace: { eye }, result: { bits } }) {
  const places = eye[0].map((_, n) => -0.5 + (2 * n) / (eye[0].length - 1));
  const kindOf = (n) => ({ "01": "rising", 10: "falling" })[bits[n - 1] + bits[n]] ?? "no edge";
  const layers = [["no edge", GREY], ["rising", ON], ["falling", OFF]].map(([name, colour]) => {
    const rows = eye.filter((_, n) => kindOf(n) === name);
    const x = rows.flatMap(() => [...places, null]), y = rows.flatMap((row) => [...row, null]);
    return { kind: "line", name, colour, alpha: 0.55, x, y, text: (rate) => `${prefixed(Math.round(rate))}/s` };
  });
  return { layers, range: [-0.5, 1.5], unit: "bits", labels: ["time from the start of a bit (bits)", "net events/s"] };
}

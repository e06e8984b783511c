// A chart with a legend, the values under the cursor, and a zoom. uPlot draws the axes. The marks are drawn here,
// because they are not one y for each x.
//
// A chart shows layers. Each has a `name`, a `colour`, a `kind` from PAINTERS, and arrays `x` and mostly `y`. Some
// have `low` and `high`, or `width`. `text` gives the words for the point under the cursor from its index, or
// for a line from its height there.
import { changes, element, placesFor, prefixed, write } from "./text.js";

const REACH = 12; // pixels within which a point is under the cursor
const CROWDED = 28; // pixels for each marker, on average, below which their lines would hide the signal
const BIT_DEPTHS = [7, 15, 27]; // pixels from the top: of the bits' letters, of lit and of dark
const SHORTEST_DRAG = 4; // pixels
const FONT = "12px system-ui, sans-serif", GRID = { stroke: "#e8eaed", width: 1 };
const AXIS_HEIGHT = 48; // pixels
const MARGIN = 0.06; // of the range of y, at either end

function dot(ctx, left, top, radius) {
  if (radius < 2 * devicePixelRatio) return ctx.fillRect(left - radius, top - radius, 2 * radius, 2 * radius);
  ctx.beginPath();
  ctx.arc(left, top, radius, 0, 2 * Math.PI);
  ctx.fill();
}

// Each is given the context, the layer, functions from values to the canvas, and the plotted box.
const PAINTERS = {
  dots(ctx, layer, X, Y) {
    layer.x.forEach((x, n) => dot(ctx, X(x), Y(layer.y[n]), layer.radius * devicePixelRatio));
  },
  // A null breaks the line.
  line(ctx, layer, X, Y) {
    ctx.beginPath();
    layer.x.forEach((x, n) => {
      const isBroken = (layer.y[n - 1] ?? null) === null;
      if (layer.y[n] === null) return;
      if (layer.steps && !isBroken) ctx.lineTo(X(x), Y(layer.y[n - 1]));
      ctx[isBroken ? "moveTo" : "lineTo"](X(x), Y(layer.y[n]));
    });
    ctx.stroke();
  },
  bars(ctx, layer, X, Y) {
    const width = X(layer.width) - X(0);
    layer.x.forEach((x, n) => ctx.fillRect(X(x) - width / 2, Y(layer.y[n]), width + 0.5, Y(0) - Y(layer.y[n])));
  },
  // A point on a bar from `low` to `high`.
  ranges(ctx, layer, X, Y) {
    const thickness = devicePixelRatio;
    layer.x.forEach((x, n) => {
      ctx.globalAlpha = 0.45;
      ctx.fillRect(X(x) - thickness / 2, Y(layer.high[n]), thickness, Y(layer.low[n]) - Y(layer.high[n]));
      ctx.globalAlpha = 1;
      dot(ctx, X(x), Y(layer.y[n]), (layer.x.length > 300 ? 1.3 : 2.5) * devicePixelRatio);
    });
  },
  // Shading from each x over its width.
  spans(ctx, layer, X, Y, box) {
    ctx.globalAlpha = layer.alpha;
    layer.x.forEach((x, n) => {
      ctx.fillRect(X(x), box.top, Math.max(X(x + layer.width[n]) - X(x), 2 * devicePixelRatio), box.height);
    });
  },
  // A dashed line in a band from `low` to `high`, under a flag if there is room. Crowded ones are only arrowheads.
  markers(ctx, layer, X, Y, box) {
    const pad = 3 * devicePixelRatio, height = 16 * devicePixelRatio, right = box.left + box.width;
    const shown = [...layer.x.keys()].filter((n) => X(layer.x[n]) >= box.left && X(layer.x[n]) <= right);
    const isCrowded = shown.length * CROWDED * devicePixelRatio > box.width;
    const top = box.top + (layer.labels ? 0 : (BIT_DEPTHS.at(-1) + 3) * devicePixelRatio);
    let taken = -Infinity;
    ctx.setLineDash([4 * devicePixelRatio, 3 * devicePixelRatio]);
    for (const n of shown) {
      const x = X(layer.x[n]);
      ctx.fillStyle = layer.colour;
      ctx.beginPath();
      if (isCrowded) {
        for (const [across, down] of [[-pad, 0], [pad, 0], [0, 2 * pad]]) ctx.lineTo(x + across, top + down);
        ctx.fill();
        continue;
      }
      ctx.globalAlpha = 0.2;
      ctx.fillRect(X(layer.low[n]), top, X(layer.high[n]) - X(layer.low[n]), box.height);
      ctx.globalAlpha = 1;
      ctx.moveTo(x, x < taken ? top + height : top);
      ctx.lineTo(x, box.top + box.height);
      ctx.stroke();
      if (!layer.labels) continue;
      const width = ctx.measureText(layer.labels[n]).width + 2 * pad, left = x + width > right ? x - width : x;
      if (left < taken) continue;
      ctx.fillRect(left, top, width, height);
      ctx.fillStyle = "#fff";
      ctx.fillText(layer.labels[n], left + pad, top + height / 2 + 1);
      taken = left + width + pad;
    }
  },
  // A logic analyser's trace along the top, of bits that begin at each x. They are lettered if they are wide enough.
  bits(ctx, layer, X, Y, box) {
    const [letters, lit, dark] = BIT_DEPTHS.map((depth) => box.top + depth * devicePixelRatio);
    const width = X(layer.width[0]) - X(0);
    ctx.textAlign = "center";
    ctx.beginPath();
    layer.x.forEach((x, n) => {
      const bit = layer.bits[n], level = bit === "1" ? lit : dark;
      if (width >= ctx.measureText("0").width * 0.9) ctx.fillText(bit, X(x) + width / 2, letters);
      if (bit === "?") return;
      ctx[layer.bits[n - 1] === "?" ? "moveTo" : "lineTo"](X(x), level);
      ctx.lineTo(X(x) + width, level);
    });
    ctx.stroke();
  },
};

// A line's height at x. Where it passes there more than once, the one that is nearest to the cursor.
function lineAt({ x: xs, y: ys, steps }, x, up) {
  let best = null;
  xs.forEach((to, n) => {
    const from = xs[n - 1];
    if (!n || ys[n] === null || ys[n - 1] === null || from === to || (x - from) * (x - to) > 0) return;
    const height = ys[n - 1] + (steps ? 0 : ((ys[n] - ys[n - 1]) * (x - from)) / (to - from));
    if (best === null || Math.abs(up(height)) < Math.abs(up(best))) best = height;
  });
  return best;
}

// The words for what a layer has under the cursor. `across` and `up` give distances from the cursor in pixels.
function wordsAt(layer, x, across, up) {
  if (layer.kind === "line") {
    const height = lineAt(layer, x, up);
    return height === null ? "" : layer.text(height);
  }
  let best = -1, least = Infinity;
  layer.x.forEach((own, n) => {
    let isNear = Math.abs(across(own)) <= REACH;
    if (layer.kind === "bars") isNear = Math.abs(own - x) <= layer.width / 2;
    else if (layer.width) isNear = own <= x && x < own + layer.width[n];
    const distance = Math.hypot(across(own), layer.kind === "dots" ? up(layer.y[n]) : 0);
    if (isNear && distance < least) [best, least] = [n, distance];
  });
  return best < 0 ? "" : layer.text(best);
}

function heightsWithin(layers, [from, to], headroom) {
  let low = Infinity, high = -Infinity;
  for (const layer of layers.filter((layer) => layer.y)) {
    layer.x.forEach((x, n) => {
      const crosses = layer.kind === "line" && (layer.x[n + 1] ?? x) >= from && (layer.x[n - 1] ?? x) <= to;
      if (layer.y[n] === null || layer.outliers?.[n] || ((x < from || x > to) && !crosses)) return;
      low = Math.min(low, layer.low?.[n] ?? layer.y[n], layer.kind === "bars" ? 0 : low);
      high = Math.max(high, layer.high?.[n] ?? layer.y[n], layer.kind === "bars" ? 0 : high);
    });
  }
  if (low > high) return [0, 1];
  const range = high - low || Math.abs(high) || 1;
  return [low - MARGIN * range, high + (MARGIN + headroom / (1 - headroom)) * range];
}

function ticksText(ticks, step) {
  const largest = Math.max(...ticks.map(Math.abs));
  if (step >= 1000 && largest < 1000 * step) return ticks.map((tick) => prefixed(tick, 4));
  const places = placesFor(step) + (/^25/.test(step.toExponential().replace(".", "")) && step < 10);
  return ticks.map((tick) => tick.toFixed(places));
}

export class Chart {
  #spec = null;
  #zoom = null;
  #hidden = new Set();
  #entries = new Map();
  #isNewLegend = changes();
  #dragged = false;
  #labelled = ""; // the axis that the zoom is on

  constructor(home) {
    this.home = home;
    this.area = element("div", { className: "area" });
    this.message = element("p", { className: "message" });
    this.legend = element("div", { className: "legend" });
    this.place = element("output", { className: "place" });
    this.whole = element("button", { className: "whole", hidden: true, onclick: () => this.#zoomTo(null) }, "Show all");
    home.append(this.area, this.message, this.whole, this.legend);
    const axis = {
      label: " ", font: FONT, labelFont: FONT, labelSize: 18, stroke: "#444", grid: GRID, ticks: { ...GRID, size: 4 },
      values: (plot, ticks, n, space, step) => (this.#spec ? ticksText(ticks, step) : []),
    };
    const widest = (plot, ticks) => Math.max(48, 14 + 7.5 * Math.max(0, ...(ticks ?? []).map((tick) => tick.length)));
    this.plot = new uPlot({
      ...this.#size(),
      padding: [6, 14, 0, 0],
      legend: { show: false },
      cursor: { points: { show: false }, drag: { setScale: false } },
      scales: { x: { time: false }, y: { range: (plot, low, high) => [low, high] } },
      axes: [{ ...axis, size: 24, space: 70 }, { ...axis, size: widest, space: 26 }],
      series: [{}, { paths: () => null, points: { show: false } }],
      hooks: { draw: [() => this.#paint()], setSelect: [() => this.#select()], setCursor: [() => this.#read()] },
    }, [[0, 1], [0, 1]], this.area);
    new ResizeObserver(() => this.#resize()).observe(this.area);
    this.plot.over.addEventListener("dblclick", () => this.#zoomTo(null));
    this.plot.over.addEventListener("pointerdown", () => { this.#dragged = false; });
    this.plot.over.addEventListener("click", (event) => {
      const left = event.clientX - this.plot.over.getBoundingClientRect().left;
      if (!this.#dragged && event.detail === 1) this.#spec?.onClick?.(this.plot.posToVal(left, "x"));
    });
  }

  // The spec has `layers`, the `range` of x, its `unit`, and `labels` for the axes. It may keep `headroom` pixels
  // free at the top, and take an `onClick`. With no spec, the chart is empty.
  // A zoom stays while new content comes, as long as it shows a part of that.
  show(spec, message = "") {
    const [from, to] = this.#zoom ?? [];
    if (spec && (spec.labels[0] !== this.#labelled || from >= spec.range[1] || to <= spec.range[0])) this.#zoom = null;
    this.#labelled = spec?.labels[0] ?? this.#labelled;
    this.#spec = spec;
    write(this.message, message);
    this.#makeLegend();
    this.#refresh();
  }

  #size() {
    return { width: this.area.clientWidth, height: this.area.clientHeight };
  }

  #resize() {
    this.plot.setSize(this.#size());
    this.#refresh();
  }

  #layers() {
    return (this.#spec?.layers ?? []).filter((layer) => !this.#hidden.has(layer.name));
  }

  #refresh() {
    const range = this.#zoom ?? this.#spec?.range ?? [0, 1];
    const headroom = Math.min((this.#spec?.headroom ?? 0) / (this.area.clientHeight - AXIS_HEIGHT), 0.5);
    this.plot.axes.forEach((axis, n) => { axis.label = this.#spec?.labels[n] ?? " "; });
    this.plot.setData([range, heightsWithin(this.#layers(), range, headroom)]);
    this.home.dataset.range = range.join(" ");
    this.whole.hidden = !this.#zoom;
  }

  #zoomTo(range) {
    this.#zoom = range;
    this.#refresh();
  }

  #select() {
    const { left, width } = this.plot.select;
    this.plot.setSelect({ width: 0, height: 0 }, false);
    this.#dragged = width >= SHORTEST_DRAG;
    const [from, to] = [left, left + width].map((place) => this.plot.posToVal(place, "x"));
    // The axis has no ticks for a range that is lost in the rounding of its ends.
    if (this.#dragged && this.#spec && to - from > 1e-9 * Math.abs(to)) this.#zoomTo([from, to]);
  }

  #paint() {
    const { ctx, bbox } = this.plot;
    const [X, Y] = ["x", "y"].map((scale) => (value) => this.plot.valToPos(value, scale, true));
    for (const layer of this.#layers()) {
      ctx.save();
      ctx.beginPath();
      ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
      ctx.clip();
      Object.assign(ctx, { fillStyle: layer.colour, strokeStyle: layer.colour, globalAlpha: layer.alpha ?? 1 });
      Object.assign(ctx, { lineWidth: devicePixelRatio, textAlign: "left", textBaseline: "middle" });
      ctx.font = `${11 * devicePixelRatio}px system-ui, sans-serif`;
      PAINTERS[layer.kind](ctx, layer, X, Y, bbox);
      ctx.restore();
    }
    if (this.legend.firstChild) this.#read();
  }

  #makeLegend() {
    const named = (this.#spec?.layers ?? []).filter((layer) => layer.name);
    if (!this.#isNewLegend(named.map(({ name, colour, kind }) => [name, colour, kind]))) return;
    this.#entries = new Map(named.map(({ name }) => [name, element("output", {})]));
    this.legend.replaceChildren(this.place, ...named.map(({ name, colour, kind }) => {
      const swatch = element("i", { className: kind });
      const button = element("button", { title: "Show or hide" }, swatch, element("span", {}, name), this.#entries.get(name));
      swatch.style.color = colour;
      button.ariaPressed = !this.#hidden.has(name);
      button.onclick = () => {
        if (!this.#hidden.delete(name)) this.#hidden.add(name);
        button.ariaPressed = !this.#hidden.has(name);
        this.#refresh();
      };
      return button;
    }));
  }

  #read() {
    if (!this.plot) return;
    const { plot } = this, { left, top } = plot.cursor, isOver = left >= 0 && this.#spec !== null;
    const x = plot.posToVal(left, "x"), perPixel = plot.posToVal(1, "x") - plot.posToVal(0, "x");
    const text = (value) => `${value.toFixed(placesFor(perPixel))} ${this.#spec.unit}`;
    const dragging = plot.select.width >= SHORTEST_DRAG;
    write(this.place, !isOver ? "" : dragging ? `Δ ${text(plot.select.width * perPixel)}` : text(x));
    const [across, up] = [(own) => plot.valToPos(own, "x") - left, (own) => plot.valToPos(own, "y") - top];
    for (const layer of this.#spec?.layers ?? []) {
      const isRead = isOver && layer.text && !this.#hidden.has(layer.name);
      if (layer.name) write(this.#entries.get(layer.name), isRead ? wordsAt(layer, x, across, up) : "");
    }
  }
}

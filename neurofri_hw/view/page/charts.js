// uPlot draws the axes; the marks are drawn by hand because they are not one y for each x.
const ON = "#d55e00", OFF = "#0072b2", FOUND = ["#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222"];
const UNITS = [[1, "s"], [1e-3, "ms"], [1e-6, "µs"], [1e-9, "ns"], [1e-12, "ps"]], Z95 = 1.96;

export const unitFor = (seconds) => UNITS.find(([size]) => seconds >= size) ?? UNITS.at(-1);

// A zoom stays while new content comes, until a double click.
function chart(element, draw) {
  const size = () => ({ width: element.clientWidth, height: 220 });
  const brief = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 4 });
  let shown = { content: null, x: [0, 1], y: [0, 1], labels: ["", ""] }, zoom = null;
  const paint = (plot) => {
    const { ctx, bbox } = plot;
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    ctx.lineWidth = devicePixelRatio;
    const [x, y] = ["x", "y"].map((scale) => (value) => plot.valToPos(value, scale, true));
    if (shown.content) draw(ctx, x, y, shown.content);
    ctx.restore();
  };
  const refresh = () => {
    plot.axes.forEach((axis, n) => { axis.label = shown.labels[n]; });
    plot.setData([zoom ?? shown.x, shown.y]);
    element.dataset.range = (zoom ?? shown.x).join(" ");
  };
  const select = ({ select: { left, width } }) => {
    if (width < 4) return;
    zoom = [left, left + width].map((place) => plot.posToVal(place, "x"));
    plot.setSelect({ width: 0, height: 0 }, false);
    refresh();
  };
  const plot = new uPlot({
    ...size(),
    legend: { show: false },
    cursor: { y: false, points: { show: false }, drag: { setScale: false } },
    scales: { x: { time: false } },
    axes: [{ label: " ", size: 30 }, { label: " ", values: (_, ticks) => ticks.map(brief.format) }],
    series: [{}, { paths: () => null, points: { show: false } }],
    hooks: { draw: [paint], setSelect: [select] },
  }, [[0, 1], [0, 1]], element);
  addEventListener("resize", () => plot.setSize(size()));
  element.addEventListener("dblclick", () => {
    zoom = null;
    refresh();
  });
  return (content, x, heights, labels) => {
    const y = heights.length ? [Math.min, Math.max].map((pick) => heights.reduce((a, b) => pick(a, b))) : [0, 1];
    if (labels[0] !== shown.labels[0]) zoom = null;
    shown = { content, x, y, labels };
    refresh();
  };
}

export function foldedChart(element) {
  const update = chart(element, (ctx, x, y, { trace, size }) => {
    const dot = 3 * devicePixelRatio, bar = x(trace.times[1] / size) - x(trace.times[0] / size);
    trace.times.forEach((time, n) => {
      const left = x(time / size), top = y(trace.levels[n]);
      ctx.fillStyle = trace.on[n] ? ON : OFF;
      if (trace.rates) ctx.fillRect(left - bar / 2, top, bar + 0.5, y(0) - top);
      else ctx.fillRect(left - dot / 2, top - dot / 2, dot, dot);
    });
    ctx.strokeStyle = "#222";
    ctx.beginPath();
    trace.fit_times.forEach((time, n) => ctx.lineTo(x(time / size), y(trace.fit[n])));
    ctx.stroke();
  });
  return (trace, period) => {
    const [size, unit] = unitFor(period), height = trace?.rates ? "events/s (OFF below 0)" : "level";
    const heights = trace ? trace.levels.concat(trace.fit) : [];
    update(trace && { trace, size }, [0, period / size], heights, [`time in the window (${unit})`, height]);
  };
}

export function historyChart(element) {
  const update = chart(element, (ctx, x, y, bars) => {
    const dot = 3 * devicePixelRatio;
    for (const { colour, ago, value, low, high } of bars) {
      ctx.fillStyle = colour;
      ctx.globalAlpha = 0.4;
      ctx.fillRect(x(ago) - devicePixelRatio / 2, y(high), devicePixelRatio, y(low) - y(high));
      ctx.globalAlpha = 1;
      ctx.fillRect(x(ago) - dot / 2, y(value) - dot / 2, dot, dot);
    }
  });
  return (history, steady) => {
    const reach = history.reduce((most, [, , value, noise]) => Math.max(most, Math.abs(value) + Z95 * noise), 0);
    const [size, unit] = steady ? unitFor(reach) : [1];
    const bars = history.map(([k, ago, value, noise]) => {
      const [low, high] = steady ? [value - Z95 * noise, value + Z95 * noise] : [0, value];
      return { colour: FOUND[k % FOUND.length], ago, value: value / size, low: low / size, high: high / size };
    });
    const labels = ["windows ago", steady ? `delay less its mean (${unit})` : "amplitude"];
    update(bars, [Math.min(bars[0]?.ago ?? 0, -10), 0.5], bars.flatMap((bar) => [bar.low, bar.high]), labels);
  };
}

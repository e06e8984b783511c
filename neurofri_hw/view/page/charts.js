// uPlot draws the axes; the marks are drawn by hand because they are not one y for each x.
const ON = "#d55e00", OFF = "#0072b2", FOUND = "#009e73";

function chart(element, xLabel, yLabel, draw) {
  const size = () => ({ width: element.clientWidth, height: 240 });
  let content = null;
  const paint = (plot) => {
    const { ctx, bbox } = plot;
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    ctx.lineWidth = devicePixelRatio;
    if (content) draw(ctx, (x) => plot.valToPos(x, "x", true), (y) => plot.valToPos(y, "y", true), content);
    ctx.restore();
  };
  const plot = new uPlot({
    ...size(),
    legend: { show: false },
    cursor: { show: false },
    scales: { x: { time: false } },
    axes: [{ label: xLabel, size: 30 }, { label: yLabel }],
    series: [{}, { paths: () => null, points: { show: false } }],
    hooks: { draw: [paint] },
  }, [[0, 1], [0, 1]], element);
  addEventListener("resize", () => plot.setSize(size()));
  return (next, xRange, yRange) => {
    content = next;
    plot.setData([xRange, yRange]);
  };
}

export function foldedChart(element) {
  const update = chart(element, "time in the period (ms)", "level", (ctx, x, y, trace) => {
    const dot = 3 * devicePixelRatio;
    trace.times.forEach((time, n) => {
      ctx.fillStyle = trace.on[n] ? ON : OFF;
      ctx.fillRect(x(1e3 * time) - dot / 2, y(trace.levels[n]) - dot / 2, dot, dot);
    });
    ctx.strokeStyle = "#222";
    ctx.beginPath();
    trace.fit_times.forEach((time, n) => ctx.lineTo(x(1e3 * time), y(trace.fit[n])));
    ctx.stroke();
  });
  return (trace, period) => {
    const heights = trace?.levels.length ? [...trace.levels, ...trace.fit] : [0, 1];
    update(trace, [0, 1e3 * period], [Math.min(...heights), Math.max(...heights)]);
  };
}

export function historyChart(element) {
  const update = chart(element, "windows ago", "delay (ms)", (ctx, x, y, history) => {
    ctx.fillStyle = FOUND;
    const dot = 3 * devicePixelRatio;
    history.forEach((window, n) => window.delays_s.forEach((delay, k) => {
      const reach = 1.96 * window.delay_std_s[k], left = x(n + 1 - history.length);
      const top = y(1e3 * (delay + reach)), bottom = y(1e3 * (delay - reach));
      ctx.fillRect(left - devicePixelRatio / 2, top, devicePixelRatio, bottom - top);
      ctx.fillRect(left - dot / 2, y(1e3 * delay) - dot / 2, dot, dot);
    }));
  });
  return (history, period) => update(history, [-Math.max(history.length, 20), 1], [0, 1e3 * period]);
}

import { foldedChart, historyChart, unitFor } from "./charts.js";

const $ = (id) => document.getElementById(id);
const drawFolded = foldedChart($("folded")), drawHistory = historyChart($("history"));
const canvas = $("activity"), picture = document.createElement("canvas");
let state = null, drag = null, regionsShown = null, signalShown = null, lightsShown = null, paused = false;

// Everything from the source goes in as text, never as markup.
function element(tag, ...content) {
  const made = document.createElement(tag);
  made.append(...content);
  return made;
}

function drawActivity() {
  const [width, height] = state.size, context = canvas.getContext("2d");
  canvas.width = canvas.clientWidth;
  canvas.height = Math.max(60, Math.round(canvas.width * Math.min(height / width, 1) * (height > 1)));
  [picture.width, picture.height] = state.picture.size;
  const image = new ImageData(picture.width, picture.height), bytes = atob(state.picture.data);
  for (let n = 0; n < bytes.length; n++) image.data.fill(bytes.charCodeAt(n), 4 * n, 4 * n + 3)[4 * n + 3] = 255;
  picture.getContext("2d").putImageData(image, 0, 0);
  context.imageSmoothingEnabled = false;
  context.drawImage(picture, 0, 0, canvas.width, canvas.height);
  context.strokeStyle = "#ffb000";
  context.lineWidth = 2;
  const across = canvas.width / width, down = canvas.height / height;
  for (const [x, y, w, h] of drag ? [...drag.kept, dragged()] : state.regions) {
    context.strokeRect(x * across, y * down, w * across, h * down);
  }
}

// What has become of the source comes before any window's status, even while paused.
function drawStatus(lost = false) {
  const result = state?.result, over = lost || state.ended;
  const [status, reason] =
    lost ? ["disconnected", "The command has stopped."]
    : state.failure ? ["failed", state.failure]
    : state.ended ? ["ended", "The source has ended. These are its last results."]
    : paused ? ["paused", "Decoding and recording go on."]
    : [result?.status ?? "waiting", result ? `window ${result.window}, ${result.events} events. ${result.reason}` : ""];
  [$("status").textContent, $("reason").textContent, $("status").className] = [status, reason, status === "ok" ? "ok" : ""];
  $("delays").className = over ? "stale" : "";
  $("record").disabled = over || !state.recording.possible;
  if (lost) return;
  $("record").textContent = state.recording.on ? "Stop recording" : "Record";
  $("recording").textContent = state.recording.possible ? state.recording.note : "To record, run with --folder.";
}

function drawChoices() {
  if (signalShown !== (signalShown = JSON.stringify(state.signal))) {
    for (const key of ["model", "count", "period"]) $(key).value = state.signal?.[key] ?? "";
  }
  if (lightsShown === (lightsShown = JSON.stringify(state.lights))) return;
  $("lights").replaceChildren(...state.lights.map(({ period_s, keyed, region }, light) => {
    const rate = `${Number((1 / period_s).toPrecision(5))} ${keyed ? "bit/s" : "Hz"}`;
    const button = element("button", `Follow ${rate} in ${region.join(" ")}`);
    button.addEventListener("click", () => post("follow", { light }, button));
    return element("li", button);
  }));
}

function drawResult() {
  const result = state.result, [size, unit] = unitFor(result?.period_s ?? 0.1), [fine, fineUnit] = unitFor(size / 999);
  [$("delay-unit").textContent, $("error-unit").textContent] = [`delay (${unit})`, `± (${fineUnit})`];
  $("summary").textContent = state.summary;
  $("history-title").textContent =
    state.steady ? "Each delay about its mean, with 95 % intervals" : "Innovations against time";
  const amplitude = (row, s, k) =>
    row[k] === null ? "-" : `${row[k].toPrecision(3)} ± ${Number(result.amplitude_std[s][k].toPrecision(1))}`;
  $("delays").replaceChildren(...(result?.delays_s ?? []).map((delay, k) => element(
    "tr",
    element("td", (delay / size).toFixed(4)),
    element("td", String(Number((result.delay_std_s[k] / fine).toPrecision(2)))),
    element("td", result.amplitudes.map((row, s) => amplitude(row, s, k)).join(", ")),
  )));
  drawFolded(state.trace, result?.period_s ?? 0.1);
  drawHistory(state.history, state.steady);
}

function draw() {
  $("name").textContent = state.name;
  $("sensor").textContent = `${state.sensor ?? "sensor"}, ${state.size.join(" × ")}`;
  $("rate").textContent = Number(Math.round(state.rate).toPrecision(3)).toLocaleString();
  $("lost").textContent = state.lost;
  $("note").textContent = state.failure ? "" : state.note;
  $("warnings").replaceChildren(...state.warnings.map((warning) => element("li", warning)));
  $("save").disabled = !state.has_rig;
  const regions = state.regions.map((region) => region.join(" ")).join("; ");
  if (regionsShown !== regions + state.mode) {
    [regionsShown, $("regions").value, $("mode").value] = [regions + state.mode, regions, state.mode];
  }
  drawChoices();
  drawActivity();
  drawResult();
}

async function poll() {
  try {
    state = await (await fetch("state")).json();
    drawStatus();
    if (!paused) draw();
  } catch {
    drawStatus(true);
  }
  setTimeout(poll, 200);
}

async function post(order, content, button = {}) {
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(content) };
  button.disabled = true;
  try {
    $("error").textContent = (await (await fetch(order, request)).json()).error;
  } finally {
    button.disabled = false;
  }
}

const choose = (regions) => post("regions", { regions, mode: $("mode").value });

function pixelAt(event) {
  const box = canvas.getBoundingClientRect();
  const shares = [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
  return shares.map((share, n) => Math.min(Math.max(Math.floor(share * state.size[n]), 0), state.size[n] - 1));
}

function dragged() {
  const corner = drag.from.map((value, n) => Math.min(value, drag.to[n]));
  return [...corner, ...drag.from.map((value, n) => Math.abs(value - drag.to[n]) + 1)];
}

function typedRegions() {
  const parts = $("regions").value.split(";").filter((part) => part.trim());
  return parts.map((part) => part.trim().split(/[\s,]+/).map(Number));
}

canvas.addEventListener("pointerdown", (event) => {
  if (!state) return;
  canvas.setPointerCapture(event.pointerId);
  drag = { from: pixelAt(event), to: pixelAt(event), kept: event.shiftKey ? state.regions : [] };
});
canvas.addEventListener("pointermove", (event) => {
  if (!drag) return;
  drag.to = pixelAt(event);
  drawActivity();
});
canvas.addEventListener("pointerup", () => {
  if (drag) choose([...drag.kept, dragged()]);
  drag = null;
});
$("controls").addEventListener("submit", (event) => {
  event.preventDefault();
  choose(typedRegions());
});
$("mode").addEventListener("change", () => choose(typedRegions()));
$("clear").addEventListener("click", () => choose([]));
$("save").addEventListener("click", () => location.assign("rig.toml"));
$("download").addEventListener("click", () => location.assign("results.csv"));
$("record").addEventListener("click", () => post("record", { on: !state.recording.on }));
$("scan").addEventListener("click", () => post("scan", {}, $("scan")));
$("pause").addEventListener("click", () => {
  paused = !paused;
  $("pause").textContent = paused ? "Resume" : "Pause";
});
$("signal").addEventListener("submit", (event) => {
  event.preventDefault();
  post("signal", { model: $("model").value, count: $("count").value.trim(), period: $("period").value.trim() });
});
poll();

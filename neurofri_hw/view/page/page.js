import { foldedChart, historyChart } from "./charts.js";

const $ = (id) => document.getElementById(id);
const drawFolded = foldedChart($("folded")), drawHistory = historyChart($("history"));
const canvas = $("activity"), picture = document.createElement("canvas");
let state = null, drag = null, regionsShown = null;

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

function drawResult() {
  const result = state.result;
  $("status").textContent = result?.status ?? "waiting";
  $("status").className = result?.status === "ok" ? "ok" : "";
  $("reason").textContent = result ? `window ${result.window}, ${result.events} events. ${result.reason}` : "";
  const amplitude = (row, s, k) =>
    row[k] === null ? "-" : `${row[k].toPrecision(3)} ± ${result.amplitude_std[s][k].toPrecision(1)}`;
  $("delays").replaceChildren(...(result?.delays_s ?? []).map((delay, k) => element(
    "tr",
    element("td", (1e3 * delay).toFixed(4)),
    element("td", String(Number((1e6 * result.delay_std_s[k]).toPrecision(2)))),
    element("td", result.amplitudes.map((row, s) => amplitude(row, s, k)).join(", ")),
  )));
  drawFolded(state.trace, result?.period_s ?? 0.1);
  drawHistory(state.history, result?.period_s ?? 0.1);
}

function draw() {
  $("name").textContent = state.name;
  $("sensor").textContent = `${state.sensor ?? "sensor"}, ${state.size.join(" × ")}`;
  $("rate").textContent = Number(Math.round(state.rate).toPrecision(3)).toLocaleString();
  $("lost").textContent = state.lost;
  $("note").textContent = (state.ended ? "The source has ended. " : "") + state.note;
  $("warnings").replaceChildren(...state.warnings.map((warning) => element("li", warning)));
  $("save").disabled = !state.has_rig;
  const regions = state.regions.map((region) => region.join(" ")).join("; ");
  if (regionsShown !== regions + state.mode) {
    [regionsShown, $("regions").value, $("mode").value] = [regions + state.mode, regions, state.mode];
  }
  drawActivity();
  drawResult();
}

async function poll() {
  try {
    state = await (await fetch("state")).json();
    draw();
  } catch {
    $("status").textContent = "disconnected";
    $("status").className = "";
  }
  setTimeout(poll, 200);
}

async function choose(regions) {
  const body = JSON.stringify({ regions, mode: $("mode").value });
  const reply = await fetch("regions", { method: "POST", headers: { "Content-Type": "application/json" }, body });
  $("error").textContent = (await reply.json()).error;
}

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
poll();

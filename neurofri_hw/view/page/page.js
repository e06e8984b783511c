// The server owns the state. This asks for it, draws all of it at once, and sends the user's orders.
import { resultsPanel, tabs } from "./results.js";
import { colourOf, Sensor } from "./sensor.js";
import { $, changes, digits, element, measured, prefixed, sentence, timeText, write } from "./text.js";

const POLL_MS = 150;
const SIGNAL_FIELDS = ["model", "count", "period", "bit_rate", "frame"];
const MODELS = ["steps", "keyed", "learned", "diracs"]; // those that a rig can be changed to
const isNewRig = changes(), isNewLights = changes(), isNewWarnings = changes();
let state = null, map = null, mapAsked = 0;
let orders = Promise.resolve(), unanswered = 0, answered = 0, wake = () => {};
let isSliding = false, wanted = null, wasLost = false;

const redraw = () => state && draw();
const drawResults = resultsPanel(seek, redraw);
const sensor = new Sensor($("activity"), $("pixel"), choose);
const sensorTab = tabs($("sensor-tabs"), (tab) => {
  if (tab === "map" && state && !state.scan.number) post("scan");
  redraw();
});

function complain(text) {
  write($("error"), text);
  $("alert").hidden = !text;
}

// Orders go one after another, so that they act in the order in which they were given.
function post(order, content = {}) {
  unanswered++;
  document.body.ariaBusy = true;
  orders = orders.then(async () => {
    const body = JSON.stringify(typeof content === "function" ? content() : content);
    try {
      const reply = await fetch(order, { method: "POST", headers: { "Content-Type": "application/json" }, body });
      complain(reply.status > 400 ? `The command refused that, with status ${reply.status}.` : (await reply.json()).error);
    } catch {
      complain("The command did not answer. Is it still running?");
    }
    unanswered--;
    answered++;
    wake();
  });
}

// A slider asks faster than the server answers, so only its latest place is sent.
function seek(to) {
  const isWaiting = wanted !== null;
  wanted = to;
  if (isWaiting) return;
  post("seek", () => {
    const to = wanted;
    wanted = null;
    return { to };
  });
}

function choose(regions) {
  post("regions", { regions, mode: $("mode").value });
}

function typedRegions() {
  const parts = $("regions").value.split(";").filter((part) => part.trim());
  return parts.map((part) => part.trim().split(/[\s,]+/).map(Number));
}

function statusOf({ result, failure, is_file, source_ended, signal, player, count, is_done }) {
  // What has become of a device comes before any window's status.
  if (failure && !(result && (is_file || player.mode === "paused"))) return ["failed", failure];
  if (source_ended && player.mode === "ended") return ["ended", "The source has ended. These are its last results."];
  if (result) {
    const cut = result.partial ? ", and the source ended inside it" : "";
    return [result.status, `Window ${result.window} has ${result.events.toLocaleString("en")} events${cut}. ${sentence(result.reason)}`];
  }
  if (!signal) return ["searching", "Looking for what repeats, and trying models on it."];
  if (count) return ["seeking", "Decoding the file again, up to this window."];
  if (is_done) return ["no window", "The source has no events, or no trigger, in the rig's regions."];
  return ["waiting", player.mode === "paused" && !is_file ? "Paused before the first window." : "No window has closed yet."];
}

function showStatus(status, reason, tone) {
  write($("status"), status);
  write($("reason"), reason);
  $("status").className = tone;
}

function drawPlayer() {
  const { player, count, is_file, is_done, progress } = state, isPlaying = player.mode === "playing";
  write($("pause"), isPlaying ? "Pause" : !is_file ? "Resume" : player.mode === "ended" ? "Replay" : "Play");
  $("pause").disabled = player.mode === "ended" && !(is_file && count > 1);
  $("back").disabled = player.cursor <= player.first;
  $("next").disabled = player.cursor >= count - 1;
  $("speed").hidden = !is_file;
  if (document.activeElement !== $("speed")) $("speed").value = player.speed;
  Object.assign($("position"), { min: player.first, max: Math.max(count - 1, 0), disabled: count < 2 });
  if (!isSliding) $("position").value = player.cursor;
  const names = is_file
    ? { playing: "Playing", paused: "Paused", ended: "End of file" }
    : { playing: "Live", paused: "Paused", ended: "Ended" };
  write($("player"), is_file && !count ? "" : names[player.mode]);
  $("player").className = isPlaying ? "on" : "";
  write($("time"), state.result ? timeText(state.time_s, 5) : "");
  const isReading = is_file && !is_done && state.signal;
  const total = `${count.toLocaleString("en")} ${count === 1 ? "window" : "windows"}`;
  const share = progress > 0 && progress < 1 ? `, ${Math.floor(100 * progress)} %` : "";
  write($("total"), isReading ? `${total} so far${share}` : total);
  write($("download"), isReading ? "Download results so far" : "Download results");
  $("download").disabled = !count;
}

function drawRecording() {
  const { on, note, refusal } = state.recording;
  $("record").hidden = state.is_file;
  Object.assign($("record"), { disabled: Boolean(refusal), title: sentence(refusal), className: on ? "on" : "" });
  write($("record"), on ? "Stop recording" : "Record");
  write($("recording"), sentence(note || (state.is_file || state.source_ended ? "" : refusal.replaceAll("`", ""))));
}

function drawWarnings() {
  const { failure, dropped, recording, scan } = state;
  const warnings = [
    failure === $("reason").textContent ? "" : failure,
    recording.failure,
    scan.failure && `The scan failed: ${scan.failure}`,
    dropped && `The download lacks the first ${dropped.toLocaleString("en")} windows, to save memory. The summary counts them, and neurofri decode gives them all.`,
    ...state.warnings,
  ].filter(Boolean);
  if (isNewWarnings(warnings)) $("warnings").replaceChildren(...warnings.map((warning) => element("li", {}, warning)));
}

function drawLights() {
  const { lights, is_busy, number, extent } = state.scan;
  $("scan").disabled = is_busy || state.source_ended;
  write($("scan"), is_busy ? "Looking…" : "Find");
  const found = lights.length ? ". Press a light to follow it alone" : ", and found nothing periodic or keyed";
  write($("extent"), number ? `The scan ${extent}${found}.` : "Find lists what blinks, spins or is keyed.");
  if (!isNewLights([lights, state.regions])) return;
  const among = lights.map((light) => 1 / light.period_s), followed = new Set(state.regions.map(String));
  $("lights").replaceChildren(...lights.map(({ period_s, period_std_s, keyed, region }, light) => {
    const rate = period_std_s ? measured(1 / period_s, period_std_s / period_s ** 2) : digits(1 / period_s, 5);
    const swatch = element("i", {}, String(light + 1));
    swatch.style.background = `rgb(${colourOf(1 / period_s, among)})`;
    const words = [element("b", {}, `${rate} ${keyed ? "bit/s" : "Hz"}`), element("span", {}, region.join(" "))];
    const button = element("button", { title: "Follow this light alone", onclick: () => post("follow", { light }) }, swatch, ...words);
    button.ariaPressed = followed.has(String(region));
    return element("li", {}, button);
  }));
}

function showFields() {
  const model = $("model").value;
  $("count").parentNode.hidden = model === "learned";
  $("bit_rate").parentNode.hidden = $("frame").parentNode.hidden = model !== "keyed";
  write($("period-name"), model === "keyed" ? "Window" : "Period");
}

// The forms are filled in only when the rig changes, so that typing is not disturbed.
function drawRig() {
  write($("note"), state.note);
  $("save").disabled = $("change").disabled = !state.signal;
  if (!isNewRig([state.run, state.signal, state.regions, state.mode])) return;
  $("regions").value = state.regions.map((region) => region.join(" ")).join("; ");
  $("mode").value = state.mode;
  const isOwn = Boolean(state.signal) && !MODELS.includes(state.signal.model);
  Object.assign($("own-model"), { hidden: !isOwn, textContent: isOwn ? state.signal.model : "" });
  for (const key of SIGNAL_FIELDS) $(key).value = state.signal?.[key] ?? "";
  showFields();
}

async function fetchMap() {
  mapAsked = state.scan.number;
  const reply = await fetch("map");
  if (!reply.ok) return complain("The frequency map could not be made; the terminal says why.");
  map = await reply.json();
  redraw();
}

function drawSensor() {
  // One channel has no regions to choose, and of a single trace there is no picture to show.
  $("controls").hidden = state.size[0] * state.size[1] === 1;
  $("scene").hidden = state.is_trace && $("controls").hidden && Boolean(state.signal);
  const wantsMap = sensorTab(state.is_trace ? ["activity"] : ["activity", "map"]) === "map";
  if (wantsMap && state.scan.number > mapAsked) fetchMap();
  const shown = wantsMap && map?.scan === state.scan.number ? map : null;
  $("activity").dataset.shows = shown ? "map" : "activity";
  const hint = shown ? "A pixel has the colour of its rate." : "Making the map…";
  write($("sensor-hint"), wantsMap ? hint : "Drag to choose a region. Shift adds another.");
  sensor.show(state, shown);
}

function draw() {
  const name = state.is_file ? state.name.split(/[\\/]/).at(-1) : state.name, [width, height] = state.size;
  document.title = `${name} · neurofri`;
  write($("name"), name);
  $("name").title = state.name;
  const facts = [state.is_trace ? "sampled trace" : state.sensor, height > 1 ? `${width} × ${height}` : `${width} ${width > 1 ? "channels" : "channel"}`];
  if (state.rate !== null) facts.push(`${prefixed(Math.round(state.rate))} events/s`);
  write($("sensor"), facts.filter(Boolean).join(" · "));
  const [status, reason] = statusOf(state);
  showStatus(status, reason, status === "ok" ? "ok" : ["searching", "seeking", "waiting", "ended"].includes(status) ? "" : "bad");
  drawPlayer();
  drawRecording();
  drawWarnings();
  drawLights();
  drawRig();
  drawSensor();
  drawResults(state);
}

async function poll() {
  const before = answered;
  let text = null;
  try {
    const reply = await fetch("state");
    text = await reply.text();
    if (!reply.ok) throw new Error(`status ${reply.status}`);
    // The command that answers now may be another one, of which nothing that the page holds is true.
    if (wasLost) return location.reload();
    // What was asked for before an order was answered may be of the run that the order has replaced.
    if (before !== answered) return poll();
    state = JSON.parse(text);
    draw();
    document.body.classList.remove("stale");
    document.body.ariaBusy = unanswered > 0;
  } catch (error) {
    const fault = `The page could not be drawn (${error.message}). Please report it, with what the terminal shows.`;
    showStatus(...(text === null ? ["disconnected", "The command has stopped."] : ["failed", fault]), "bad");
    document.body.classList.add("stale");
    if (text === null) wasLost = true;
    else console.error(error);
  }
  await new Promise((resolve) => setTimeout((wake = resolve), POLL_MS));
  poll();
}

function download(name) {
  orders = orders.then(() => element("a", { href: name, download: name }).click());
}

function onSubmit(form, act) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    act();
  });
}

onSubmit($("controls"), () => choose(typedRegions()));
onSubmit($("signal"), () => post("signal", Object.fromEntries(SIGNAL_FIELDS.map((key) => [key, $(key).value.trim()]))));
$("mode").onchange = () => choose(typedRegions());
$("model").onchange = showFields;
for (const order of ["clear", "reset", "scan"]) $(order).onclick = () => post(order);
$("save").onclick = () => download("rig.toml");
$("download").onclick = () => download("results.csv");
$("record").onclick = () => post("record", { on: !state.recording.on });
$("pause").onclick = () => post("play", { on: state.player.mode !== "playing" });
$("speed").onchange = () => post("play", { speed: Number($("speed").value) });
$("back").onclick = () => post("step", { by: -1 });
$("next").onclick = () => post("step", { by: 1 });
$("position").oninput = () => seek(Number($("position").value));
$("position").onpointerdown = () => { isSliding = true; };
$("dismiss").onclick = () => complain("");
for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => { isSliding = false; });
addEventListener("keydown", (event) => {
  const button = { " ": "pause", ArrowLeft: "back", ArrowRight: "next" }[event.key];
  const isTaken = event.target.matches(event.key === " " ? "input, select, button" : "input, select");
  if (event.key === "Escape") complain("");
  if (!button || isTaken || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  $(button).click();
});
poll();

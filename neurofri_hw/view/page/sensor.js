// The sensor's picture, with the regions on it. Dragging draws a region.
import { digits, write } from "./text.js";

const REGION = "#ffb000", LIGHT = "#ffffff";
const ROW_HEIGHT = 56; // pixels, of a sensor that is one row of inputs
const MOST_NUMBERED = 16; // inputs
const TALLEST = 1; // of the picture's width
const DIMMED = 0.5; // the activity under the frequency map, and that of inputs, which would be as white as the page
const BLUE = 220; // degrees of hue: the slowest rate is blue, and the fastest red
const NARROWEST = 1.5; // the colours span at least this factor each way, so that lamps on one supply look alike

// The colour of a rate among these, as red, green and blue.
export function colourOf(hertz, among) {
  const [low, high] = [Math.min(...among), Math.max(...among)].map(Math.log);
  const half = Math.max((high - low) / 2, Math.log(NARROWEST));
  const hue = BLUE * (0.5 - (Math.log(hertz) - (low + high) / 2) / half / 2);
  return [5, 3, 1].map((turn) => {
    const sector = (turn + hue / 60) % 6;
    return Math.round(235 * (1 - 0.72 * Math.max(0, Math.min(sector, 4 - sector, 1))));
  });
}

const bytesOf = (picture) => Uint8Array.from(atob(picture.data), (letter) => letter.charCodeAt(0));

export class Sensor {
  #state = null;
  #map = null;
  #rates = null;
  #drag = null;
  #image = document.createElement("canvas");
  #painted = null;

  constructor(canvas, readout, choose) {
    this.canvas = canvas;
    canvas.addEventListener("pointerdown", (event) => {
      if (!this.#state || event.button) return;
      canvas.setPointerCapture(event.pointerId);
      const from = this.#pixelAt(event);
      this.#drag = { from, to: from, kept: event.shiftKey ? this.#state.regions : [] };
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!this.#state) return;
      write(readout, this.#wordsFor(this.#pixelAt(event)));
      if (!this.#drag) return;
      this.#drag.to = this.#pixelAt(event);
      this.#draw();
    });
    canvas.addEventListener("pointerleave", () => write(readout, ""));
    canvas.addEventListener("pointercancel", () => { this.#drag = null; });
    canvas.addEventListener("pointerup", () => {
      if (!this.#drag) return;
      const region = this.#dragged(), { kept } = this.#drag;
      this.#drag = null;
      // A stray click would throw a run away for one pixel of a large sensor.
      const isSlip = region[2] * region[3] === 1 && canvas.clientWidth / this.#state.size[0] < 8;
      if (!isSlip) choose([...kept, region]);
      this.#draw();
    });
    addEventListener("resize", () => this.#state && this.#draw());
  }

  // With a frequency map, that is shown in place of the state's activity.
  show(state, map) {
    [this.#state, this.#map] = [state, map];
    const content = map ?? state.picture?.data;
    if (content && content !== this.#painted) this.#paint(map?.activity ?? state.picture, map);
    this.#painted = content ?? this.#painted;
    this.#draw();
  }

  #paint(picture, map) {
    [this.#image.width, this.#image.height] = picture.size;
    const image = new ImageData(...picture.size), among = this.#state.scan.lights.map((light) => 1 / light.period_s);
    const colours = map?.hertz.map((hertz) => colourOf(hertz, among));
    this.#rates = map && bytesOf(map.rates);
    image.data.fill(255);
    bytesOf(picture).forEach((grey, n) => {
      if (this.#rates?.[n]) image.data.set(colours[this.#rates[n] - 1], 4 * n);
      else image.data.fill(map || image.height === 1 ? DIMMED * grey : grey, 4 * n, 4 * n + 3);
    });
    this.#image.getContext("2d").putImageData(image, 0, 0);
  }

  #draw() {
    const { canvas } = this, [width, height] = this.#state.size, context = canvas.getContext("2d");
    const shown = height > 1 ? Math.max(canvas.clientWidth * Math.min(height / width, TALLEST), ROW_HEIGHT) : ROW_HEIGHT;
    canvas.style.height = `${Math.round(shown)}px`;
    [canvas.width, canvas.height] = [canvas.clientWidth, shown].map((side) => Math.round(side * devicePixelRatio));
    context.imageSmoothingEnabled = canvas.width < this.#image.width;
    context.drawImage(this.#image, 0, 0, canvas.width, canvas.height);
    const across = canvas.width / width, down = canvas.height / height, line = devicePixelRatio;
    const outline = ([x, y, w, h]) => context.strokeRect(x * across - line, y * down - line, w * across + 2 * line, h * down + 2 * line);
    if (height === 1 && width <= MOST_NUMBERED) this.#numberChannels(context, across);
    Object.assign(context, { strokeStyle: LIGHT, fillStyle: LIGHT, lineWidth: line, font: `bold ${12 * line}px system-ui, sans-serif` });
    this.#state.scan.lights.forEach(({ region }, n) => {
      const [x, y, w, h] = region, right = (x + w) * across + 4 * line;
      if (this.#map) outline(region);
      const left = right < canvas.width - 16 * line ? right : Math.max(x * across - 16 * line, 4 * line);
      context.fillText(n + 1, left, Math.min(y * down + 12 * line, canvas.height - 2 * line));
    });
    Object.assign(context, { strokeStyle: REGION, lineWidth: 1.5 * line });
    (this.#drag ? [...this.#drag.kept, this.#dragged()] : this.#state.regions).forEach(outline);
  }

  #numberChannels(context, across) {
    const line = devicePixelRatio, { height } = this.canvas;
    context.font = `${11 * line}px system-ui, sans-serif`;
    for (let channel = 0; channel < this.#state.size[0]; channel++) {
      context.fillStyle = "#444";
      context.fillRect(channel * across, height - 16 * line, across, 16 * line);
      context.fillRect(channel * across, 0, line, height);
      context.fillStyle = LIGHT;
      context.fillText(channel, channel * across + 4 * line, height - 4 * line);
    }
  }

  #pixelAt(event) {
    const box = this.canvas.getBoundingClientRect(), { size } = this.#state;
    const shares = [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
    return shares.map((share, n) => Math.min(Math.max(Math.floor(share * size[n]), 0), size[n] - 1));
  }

  #wordsFor([x, y]) {
    const { size } = this.#state, place = size[1] > 1 ? `x ${x}, y ${y}` : `channel ${x}`;
    if (!this.#map) return place;
    const [column, row] = [x, y].map((value, n) => Math.floor((value * this.#map.rates.size[n]) / size[n]));
    const hertz = this.#map.hertz[this.#rates[row * this.#map.rates.size[0] + column] - 1];
    const isKeyed = this.#state.scan.lights.some((light) => light.keyed && 1 / light.period_s === hertz);
    return hertz ? `${place}: ${digits(hertz, 5)} ${isKeyed ? "bit/s" : "Hz"}` : place;
  }

  #dragged() {
    const { from, to } = this.#drag;
    return [...from.map((value, n) => Math.min(value, to[n])), ...from.map((value, n) => Math.abs(value - to[n]) + 1)];
  }
}

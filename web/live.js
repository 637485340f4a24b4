// The live page: a card for each animal, and the signal of the one that the address names.

const STALE_SECONDS = 3;
const WAVE_SECONDS = 12;
const KEPT_SECONDS = 120;
const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} path */
async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(STALE_SECONDS * 1000) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

/** The time of day of a moment in an animal's time. @param {Summary} animal @param {number} time */
function timeOfDay(animal, time, seconds = false) {
  const moment = new Date(Date.now() - 1000 * (animal.time - time + (animal.age ?? 0)));
  return moment.toTimeString().slice(0, seconds ? 8 : 5);
}

class Card {
  /** @param {Summary} animal */
  constructor(animal) {
    this.animal = animal;
    this.element = add("a", byId("cards"), "card");
    this.element.setAttribute("href", `#${encodeURIComponent(animal.id)}`);
    const top = add("div", this.element, "top");
    add("h2", top, "", animal.id);
    this.stage = add("span", top, "stage");
    this.facts = add("div", this.element, "facts");
    this.shown = "";
    this.draw = hypnogram(this.element, true, (time) => timeOfDay(this.animal, time));
  }

  /** @param {Summary} animal @param {boolean} connected */
  show(animal, connected) {
    this.animal = animal;
    const stale = !connected || animal.age === null || animal.age > STALE_SECONDS || animal.quality === "missing";
    this.element.classList.toggle("stale", stale);
    this.element.classList.toggle("chosen", animal.id === detail?.id);
    // Laying dozens of cards out again takes processor time from the daemon.
    const shown = JSON.stringify([connected, stale, animal.age === null, animal.stage, animal.state, animal.detail, animal.quality, animal.calibrated]);
    if (shown === this.shown) return;
    this.shown = shown;
    this.stage.textContent = stale ? (animal.age === null ? "no signal yet" : "stale") : animal.stage;
    this.stage.style.color = COLOURS[animal.stage];
    this.facts.replaceChildren();
    if (!connected) return;
    add("span", this.facts, animal.state === "streaming" ? "badge" : "badge bad", animal.state).title = animal.detail;
    if (stale) return;
    add("span", this.facts, animal.quality === "good" ? "badge" : "badge bad", `signal ${animal.quality}`);
    if (!animal.calibrated) add("span", this.facts, "badge bad", "warming up");
  }
}

/** Dark blue through red to pale yellow. @param {number} share */
function heat(share) {
  const stops = [[12, 10, 40], [70, 20, 115], [165, 45, 105], [240, 105, 50], [252, 240, 160]];
  const place = Math.min(Math.max(share, 0), 0.999) * (stops.length - 1);
  const [low, high] = [stops[Math.floor(place)], stops[Math.floor(place) + 1]];
  return [...low.map((value, n) => value + (high[n] - value) * (place % 1)), 255];
}

class Detail {
  /** @param {Card} card */
  constructor(card) {
    const element = byId("detail");
    element.replaceChildren();
    this.id = card.animal.id;
    this.card = card;
    /** @type {Tick[]} */
    this.ticks = [];
    const top = add("div", element, "top");
    add("h2", top, "", this.id);
    this.source = add("span", top, "dim");
    /** @param {string} title @param {number} height @param {Partial<uPlot.Options>} options */
    const panel = (title, height, options) => {
      add("h3", element, "", title);
      const short = (/** @type {number} */ value) => String(Number(value.toPrecision(3)));
      const axes = [axis({ size: 24, values: (_, splits) => splits.map((s) => `${s} s`) }), axis({ size: 64, values: (_, splits) => splits.map(short) })];
      return chart(element, { height, padding: [6, 14, 0, 0], axes, ...options });
    };
    /** @param {number} seconds @returns {uPlot.Scale} */
    const last = (seconds) => ({ time: false, range: [-seconds, 0] });
    this.eeg = panel("EEG, filtered", 120, { scales: { x: last(WAVE_SECONDS) }, series: [{}, { stroke: "#c9d6ee" }] });
    this.emg = panel("EMG, as the network reads it", 90, { scales: { x: last(WAVE_SECONDS) }, series: [{}, { stroke: "#56d3a0" }] });
    const hooks = { draw: [(/** @type {uPlot} */ u) => this.paint(u)] };
    this.spectrogram = panel("Spectrogram, Hz", 140, { scales: { x: last(KEPT_SECONDS), y: { range: [0, 25] } }, hooks });
    const lines = ROWS.map((stage) => ({ stroke: COLOURS[stage], fill: `${COLOURS[stage]}22`, width: 1.5 }));
    this.probabilities = panel("Live probabilities", 110, { scales: { x: last(KEPT_SECONDS), y: { range: [0, 1] } }, series: [{}, ...lines] });
    add("h3", element, "", "Hypnogram and stimuli");
    this.draw = hypnogram(element, false, (time) => timeOfDay(card.animal, time));
    this.decisions = add("p", element, "dim");
  }

  /** @param {uPlot} u */
  paint(u) {
    const now = this.ticks.at(-1)?.time ?? 0;
    const levels = this.ticks.flatMap((tick) => tick.spectrum?.slice(1, 50) ?? []).filter((db) => db > -290).sort((a, b) => a - b);
    const [low, high] = [0.15, 0.998].map((share) => levels[Math.floor(share * levels.length)]);
    // A pixel for each second and half hertz.
    const [image, canvas] = [new ImageData(KEPT_SECONDS, 50), new OffscreenCanvas(KEPT_SECONDS, 50)];
    for (const { time, spectrum } of this.ticks) {
      const column = KEPT_SECONDS - 1 - Math.floor(now - time);
      spectrum?.slice(1, 51).forEach((db, bin) => {
        image.data.set(heat((db - low) / (high - low) || 0), 4 * ((49 - bin) * KEPT_SECONDS + column));
      });
    }
    canvas.getContext("2d")?.putImageData(image, 0, 0);
    u.ctx.imageSmoothingEnabled = false;
    u.ctx.drawImage(canvas, u.bbox.left, u.bbox.top, u.bbox.width, u.bbox.height);
  }

  async refresh() {
    /** @type {Tick[]} */
    const fresh = await get(`api/signal?animal=${encodeURIComponent(this.id)}&since=${this.ticks.at(-1)?.time ?? 0}`);
    const { detail: source, channels } = this.card.animal;
    this.source.textContent = [source, ...(channels ?? []).map((own) => `${own.label} (${own.rate} Hz, ${own.unit || "no unit"})`)].join(" · ");
    const now = fresh.at(-1)?.time;
    if (now === undefined) return;
    this.ticks = [...this.ticks, ...fresh].filter((tick) => tick.time > now - KEPT_SECONDS);
    const recent = this.ticks.filter((tick) => tick.time > now - WAVE_SECONDS);
    const times = recent.flatMap((tick) => tick.eeg.map((_, n) => tick.time - now - 0.25 + n / 64));
    this.eeg.setData([times, recent.flatMap((tick) => tick.eeg)]);
    this.emg.setData([times, recent.flatMap((tick) => tick.emg)]);
    this.spectrogram.setData([[-KEPT_SECONDS, 0], [null, null]]);
    this.probabilities.setData([this.ticks.map((tick) => tick.time - now), ...ROWS.map((stage) => this.ticks.map((tick) => tick.p[stage]))]);
  }

  /** @param {Mark[]} marks */
  list(marks) {
    const outcome = (/** @type {Mark} */ mark) => mark.cause ?? (mark.reason ? `withheld (${mark.reason.replaceAll("_", " ")})` : mark.sham ? "sham" : "fired");
    this.decisions.textContent = marks.slice(-5).reverse().map((mark) => `${timeOfDay(this.card.animal, mark.time, true)} ${mark.rule}: ${outcome(mark)}`).join(" · ");
  }
}

/** @type {Map<string, Card>} */
const cards = new Map();
/** @type {Detail | undefined} */
let detail;
let started = "";
let historyDue = 0;

async function refreshHistory() {
  /** @type {(Past & {id: string})[]} */
  const histories = await get("api/history");
  for (const own of histories) {
    const card = cards.get(own.id);
    if (!card) continue;
    const from = Math.max(0, card.animal.time - 86400);
    card.draw(own, from, card.animal.time);
    if (detail?.id === own.id) {
      detail.draw(own, from, card.animal.time);
      detail.list(own.marks);
    }
  }
  historyDue = performance.now() + Math.max(1000, 200 * cards.size);
}

async function refresh() {
  /** @type {{started: string, problems: string[], animals: Summary[]}} */
  const state = await get("api/animals");
  if (state.started !== started) {
    [started, detail, historyDue] = [state.started, undefined, 0];
    byId("cards").replaceChildren();
    cards.clear();
    for (const animal of state.animals) cards.set(animal.id, new Card(animal));
  }
  const chosen = [...cards.values()].find((card) => `#${encodeURIComponent(card.animal.id)}` === location.hash);
  byId("detail").hidden = !chosen;
  if (chosen !== detail?.card) {
    [detail, historyDue] = [chosen && new Detail(chosen), 0];
    if (cards.size > 8) byId("detail").scrollIntoView();
  }
  for (const animal of state.animals) cards.get(animal.id)?.show(animal, true);
  await detail?.refresh();
  if (performance.now() >= historyDue) await refreshHistory();
  return state.problems;
}

async function follow() {
  const problems = await refresh().catch(() => undefined);
  if (!problems) cards.forEach((card) => card.show(card.animal, false));
  Object.assign(byId("link"), problems ? { className: "badge", textContent: "live" } : { className: "badge bad", textContent: "disconnected" });
  const lines = problems ?? ["somnod does not answer, so everything below is stale. Trying again."];
  Object.assign(byId("problems"), { hidden: lines.length === 0, textContent: lines.join("\n") });
  byId("detail").classList.toggle("stale", detail?.card.element.classList.contains("stale") ?? false);
  setTimeout(follow, detail && problems ? 250 : 1000);
}

addLegend(byId("legend"));
follow();

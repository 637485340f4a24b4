// Charts that the live page and the report share.

/** @type {Record<string, string>} */
const COLOURS = { Wake: "#f2b84b", NREM: "#5b9cf5", PreREM: "#a98bf0", REM: "#f2688c", Artifact: "#8793a6", Unscored: "#3b4558" };
/** Rows of a hypnogram, from the bottom up. */
const ROWS = ["Artifact", "NREM", "PreREM", "REM", "Wake"];

/**
 * @param {string} tag
 * @param {Element | null} parent
 * @returns {HTMLElement}
 */
function add(tag, parent, className = "", text = "") {
  const element = Object.assign(document.createElement(tag), { className, textContent: text });
  parent?.append(element);
  return element;
}

/** @param {Element | null} parent */
function addLegend(parent) {
  const keys = [...Object.entries(COLOURS), ["stimulus", "#56d3a0"], ["sham", "#ffffff"], ["failed", "#ff4040"]];
  for (const [name, colour] of keys) add("span", parent, "key", name).style.setProperty("--colour", colour);
}

/** @param {uPlot.Axis} [more] @returns {uPlot.Axis} */
function axis(more) {
  const line = { stroke: "#2a3344", width: 1 };
  return { stroke: "#93a0b5", grid: line, ticks: { ...line, size: 4 }, font: "11px system-ui", labelFont: "12px system-ui", ...more };
}

/** A chart that follows the width of its parent. @param {Element} parent @param {Partial<uPlot.Options>} options */
function chart(parent, options) {
  const box = add("div", parent);
  const series = options.series ?? [{}, {}];
  const usual = { width: box.clientWidth || 300, height: 150, legend: { show: false }, cursor: { show: false } };
  const plot = new uPlot({ ...usual, ...options, series }, [[], ...series.slice(1).map(() => [])], box);
  new ResizeObserver(() => box.clientWidth && plot.setSize({ width: box.clientWidth, height: plot.height })).observe(box);
  return plot;
}

/** @param {number} seconds */
function elapsed(seconds) {
  const minutes = Math.floor(seconds / 60);
  return `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}`;
}

/**
 * A hypnogram with stimuli, and the function that fills it.
 * @param {Element} parent
 * @param {boolean} small
 * @param {(seconds: number) => string} label
 */
function hypnogram(parent, small, label) {
  /** @type {Past} */
  let shown = { bouts: [], marks: [] };
  /** @param {uPlot} u */
  const draw = (u) => {
    const x = (/** @type {number} */ time) => Math.max(u.bbox.left, u.valToPos(time, "x", true));
    const row = u.bbox.height / ROWS.length;
    u.ctx.save();
    for (const [start, end, stage] of shown.bouts) {
      const [left, place] = [x(start), Math.max(0, ROWS.indexOf(stage))];
      u.ctx.fillStyle = COLOURS[stage];
      u.ctx.fillRect(left, u.valToPos(place + 0.92, "y", true), Math.max(x(end) - left, 0.5), 0.84 * row);
    }
    for (const mark of shown.marks.filter((own) => own.event !== "suppressed" && own.time >= (u.scales.x.min ?? 0))) {
      u.ctx.fillStyle = mark.event === "output_failed" ? "#ff4040" : mark.sham ? "#ffffff" : "#56d3a0";
      u.ctx.fillRect(x(mark.time), u.bbox.top, 1.5 * devicePixelRatio, u.bbox.height);
    }
    u.ctx.restore();
  };
  const incrs = [60, 120, 300, 600, 1800, 3600, 7200, 14400, 21600, 43200, 86400, 604800, 2419200];
  const plot = chart(parent, {
    height: small ? 96 : 150,
    padding: small ? [4, 16, 0, 16] : [6, 14, 0, 0],
    scales: { x: { time: false }, y: { range: [0, ROWS.length] } },
    axes: [
      axis({ size: 24, space: 64, incrs, values: (_, splits) => splits.map(label) }),
      axis({ show: !small, size: 64, grid: { show: false }, splits: () => ROWS.map((_, n) => n + 0.5), values: () => ROWS }),
    ],
    hooks: { draw: [draw] },
  });
  return (/** @type {Past} */ history, /** @type {number} */ from, /** @type {number} */ to) => {
    shown = history;
    plot.setData([[from, Math.max(to, from + 120)], [null, null]]);
  };
}

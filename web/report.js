// Draws the charts of each animal in a report.

addLegend(add("span", document.querySelector("header")));
for (const section of document.querySelectorAll("section")) {
  /** @type {Past & {hours: number[][], spectra: Record<string, number[]>, unit: string}} */
  const data = JSON.parse(section.dataset.charts ?? "");
  const card = (/** @type {string} */ title) => {
    const box = add("div", section.querySelector(".charts"), "card");
    add("h3", box, "", title);
    return box;
  };
  hypnogram(card("Hypnogram, in hours from the start"), false, elapsed)(data, 0, data.bouts.at(-1)?.[1] ?? 0);

  // Stacked bars: the tallest sum is drawn first.
  const stages = Object.keys(COLOURS);
  const bars = uPlot.paths.bars?.({ size: [0.85, 60] });
  const sums = stages.map((_, n) => data.hours.map((hour) => hour.slice(0, n + 1).reduce((a, b) => a + b))).reverse();
  chart(card("Minutes of each stage in each hour"), {
    height: 230,
    scales: { x: { time: false, range: [0, data.hours.length] }, y: { range: [0, 60] } },
    axes: [axis({ label: "hour" }), axis()],
    series: [{}, ...stages.map((stage) => ({ fill: COLOURS[stage], width: 0, paths: bars, points: { show: false } })).reverse()],
  }).setData([data.hours.map((_, n) => n + 0.5), ...sums]);

  const spectra = Object.entries(data.spectra);
  if (spectra.length > 0) {
    chart(card(`EEG spectrum by stage, in dB of (${data.unit || "unit"})²/Hz`), {
      height: 230,
      scales: { x: { time: false } },
      axes: [axis({ label: "Hz" }), axis()],
      series: [{}, ...spectra.map(([stage]) => ({ stroke: COLOURS[stage], width: 2 }))],
    }).setData([spectra[0][1].map((_, n) => n / 4).slice(2), ...spectra.map(([, power]) => power.map((p) => 10 * Math.log10(p)).slice(2))]);
  }
}

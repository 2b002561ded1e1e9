// Polls the run and redraws. Text from the run only ever goes into textContent.
"use strict";

const COLOURS = ["#1f77b4", "#ff7f0e", "#2ca02c"];
const CYCLIC = [[0, "#e2d9e2"], [0.25, "#6276ba"], [0.5, "#2f1436"], [0.75, "#b25652"], [1, "#e2d9e2"]];
const MAGMA = [[0, "#000004"], [0.25, "#51127c"], [0.5, "#b73779"], [0.75, "#fc8961"], [1, "#fcfdbf"]];
const LEGEND = { x: 1, xanchor: "right", y: 1, bgcolor: "#ffffffaa" };

function show(id, text, mood = "") {
  const element = document.getElementById(id);
  element.textContent = text;
  element.className = mood;
}

function figure(value, digits, unit) {
  return value == null ? "–" : `${value.toFixed(digits)} ${unit}`;
}

function draw(id, title, traces, [xTitle, xMore], [yTitle, yMore], more = {}) {
  const layout = {
    title: { text: title, font: { size: 14 } },
    xaxis: { title: { text: xTitle }, zeroline: false, ...xMore },
    yaxis: { title: { text: yTitle }, zeroline: false, ...yMore },
    margin: { l: 52, r: 10, t: 34, b: 42 },
    showlegend: false,
    uirevision: id,
    ...more,
  };
  return Plotly.react(id, traces, layout, { displayModeBar: false, responsive: true });
}

function heatmap(z, colorscale, more) {
  return { type: "heatmap", z, colorscale, colorbar: { thickness: 10, xpad: 4 }, ...more };
}

function drawChannel(view) {
  const whole = (count) => ({ dtick: Math.ceil(count / 4) });
  const antennas = [
    ["transmit antenna", whole(view.shape[1])],
    ["receive antenna", { autorange: "reversed", ...whole(view.shape[0]) }],
  ];
  const steps = { dx: view.stride[1], dy: view.stride[0] };
  draw("magnitude", "Magnitude", [heatmap(view.magnitude, "Viridis", { zmin: 0, zmax: view.peak, ...steps })], ...antennas);
  draw("phase", "Phase (°)", [heatmap(view.phase_deg, CYCLIC, { zmin: -180, zmax: 180, ...steps })], ...antennas);

  const beams = view.beamspace_db;
  const grid = { x0: -1, dx: 2 / beams[0].length, y0: -1, dy: 2 / beams.length };
  const marker = { symbol: "circle-open", size: 11, color: "cyan", line: { width: 2 } };
  const paths = { x: view.paths[0], y: view.paths[1], mode: "markers", name: "path", marker };
  draw("beamspace", paths.x.length ? "Beamspace (dB), with paths" : "Beamspace (dB)",
    [heatmap(beams, MAGMA, { zmin: view.floor_db, zmax: 0, ...grid }), paths],
    ["cos(departure)", { range: [-1, 1] }], ["cos(arrival)", { range: [-1, 1] }]);

  const curves = Object.entries(view.singular_values).map(([name, y]) => ({
    name, y, x0: 1, mode: "lines+markers", line: { color: name === "Estimated" ? COLOURS[0] : "#444" },
  }));
  draw("singular", "Singular values", curves, ["index", whole(curves[0].y.length)],
    ["", { rangemode: "tozero" }], { showlegend: true, legend: LEGEND });
}

function update(state) {
  show("name", state.name);
  document.getElementById("rows").replaceChildren(...state.rows.flatMap((row) =>
    ["dt", "dd"].map((tag, k) => Object.assign(document.createElement(tag), { textContent: row[k] }))));
  show("frames", state.frames);
  show("dropped", state.dropped, state.dropped ? "bad" : "");
  show("rate", figure(state.frames_per_s, 1, "/s"));
  const last = state.last;
  if (!last) return;
  show("lock", last.locked ? "locked" : "no lock", last.locked ? "good" : "bad");
  if (last.locked) {
    const referred = last.nmse_db == null && last.nmse_vs_reference_db != null;
    show("yardstick", referred ? "NMSE vs 12-bit" : "NMSE", "quiet");
  }
  show("nmse", figure(last.nmse_db ?? last.nmse_vs_reference_db, 1, "dB"));
  show("carrier", figure(last.carrier_offset_hz, 0, "Hz"));
  show("level", last.clipped ? "clipping" : figure(last.level_dbfs, 1, "dBFS"), last.clipped ? "bad" : "");
  if (state.view) drawChannel(state.view);
  const curves = Object.entries(state.history.series).map(([name, y], k) => ({
    name, x: state.history.frames, y, mode: "lines+markers", marker: { size: 4 },
    line: { color: COLOURS[k], width: 1 },
  }));
  draw("history", "NMSE over time", curves, ["frame"], ["dB"], {
    title: { text: "NMSE over time", font: { size: 14 }, x: 0, xref: "paper" },
    showlegend: true,
    legend: { ...LEGEND, orientation: "h", yanchor: "bottom" },
  });
}

async function poll() {
  let state = null;
  try {
    state = await (await fetch("state")).json();
  } catch {
    show("state", "the run has ended", "bad");
  }
  setTimeout(poll, state ? 250 : 2000);
  if (state) {
    show("state", state.last ? "live" : "waiting for the first frame", "good");
    update(state);
  }
}

poll();

// What every chart shares: the theme, the time axis, and the chart of convergence.

const dark = matchMedia("(prefers-color-scheme: dark)");
const touch = matchMedia("(pointer: coarse)");
const narrow = matchMedia("(max-width: 600px)");
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

// Plotly reads tags and entities in its labels.
const literal = (text) =>
  String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

// `draw` takes a function that returns [traces, layout], and calls it again for a new theme.
function chart(size = "") {
  const element = box(`chart ${size}`);
  let drawn;
  element.draw = (build) => {
    element.redraw = () => element.draw(build);
    const [traces, layout] = build();
    const figure = { data: traces, layout: themed(layout) };
    const key = JSON.stringify(figure);
    if (key === drawn) return;
    drawn = key;
    Plotly.react(element, { ...figure, config: { displayModeBar: false, showTips: false } });
  };
  // A panel also changes width when the one beside it appears, which no window event tells.
  new ResizeObserver(() => {
    if (drawn && element.offsetWidth) Plotly.Plots.resize(element);
  }).observe(element);
  return element;
}

for (const query of [dark, narrow]) {
  query.addEventListener("change", () =>
    document.querySelectorAll(".chart").forEach((each) => each.redraw?.()),
  );
}

function themed(layout) {
  const axis = {
    gridcolor: colour("rule"),
    zerolinecolor: colour("link"),
    automargin: true,
    title: { standoff: 8, font: { size: 12 } },
    fixedrange: touch.matches, // a finger must scroll the page, not zoom the chart
  };
  const theme = {
    paper_bgcolor: colour("panel"),
    plot_bgcolor: colour("panel"),
    font: { family: "system-ui, sans-serif", size: 12, color: colour("faint") },
    margin: { l: 44, r: 12, t: 10, b: 36 },
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal" },
    hovermode: "x unified",
    hoverlabel: { bgcolor: colour("panel"), font: { color: colour("ink") }, namelength: -1 },
    xaxis: axis,
    yaxis: { ...axis, hoverformat: ",.4~r" },
  };
  const dragmode = touch.matches ? false : "zoom";
  return { template: { layout: theme }, uirevision: "keep the zoom", dragmode, ...layout };
}

const titled = (text, more = {}) => ({ title: { text: literal(text) }, ...more });

// The edges of the slots, and an axis for them: the scenario's own clock, whatever the browser's.
function timeline({ start, minutes, slots }) {
  const counts = Array.from({ length: slots + 1 }, (_, k) => k);
  if (!start) {
    const edges = counts.map((k) => (k * minutes) / 60);
    const axis = titled("hours from the start", { range: [0, edges[slots]], hoverformat: ".2~f" });
    return { edges, width: minutes / 60, axis };
  }
  const [, clock, offset] = start.match(/^(.*?)(Z|[+-]\d\d:\d\d)?$/);
  const width = minutes * 60000;
  const edges = counts.map((k) =>
    new Date(Date.parse(`${clock}Z`) + k * width).toISOString().slice(0, 19),
  );
  const axis = titled(offset ? `time (UTC${offset.replace(/Z|\+00:00/, "")})` : "time", {
    type: "date",
    range: [edges[0], edges[slots]],
    hoverformat: "%a %d %b %H:%M",
    tickformat: slots * minutes > 4 * 1440 ? "%d %b" : "%H:%M\n%d %b",
    tickangle: 0,
  });
  return { edges, width, axis };
}

// A value that holds through each slot.
function steps(time, name, values, line, more = {}) {
  const y = [...values, values.at(-1)];
  return { name, x: time.edges, y, mode: "lines", line: { shape: "hv", ...line }, ...more };
}

function bars(time, name, values, color) {
  const x = time.edges.slice(0, -1);
  const line = { color: colour("panel"), width: values.length > 100 ? 0 : 0.5 };
  const marker = { color, line };
  return { type: "bar", name, x, y: values, offset: 0, width: time.width, marker };
}

// Solvers leave crumbs such as 1e-13, which would fill an empty axis or a hover label.
function tidy(values, size = largest(values.map(Math.abs))) {
  return values.map((value) => (Math.abs(value) < Math.max(1e-5 * size, 1e-9) ? 0 : value));
}

function convergencePanel() {
  const plot = chart();
  const element = panel("Convergence", plot);
  element.draw = (trace, tolerance) => {
    plot.hidden = !trace.round.length;
    if (plot.hidden) return element.show("The agents check their progress every few rounds.");
    const floor = tolerance * 1e-4;
    const floored = [...trace.gap, ...trace.violation].some((v) => v != null && v < floor);
    element.show(
      "The gap bounds the distance to the optimum; the violation is how far a shared limit is " +
        `missed. ${floored ? `Values below ${floor.toExponential(0)} are drawn there.` : ""}`,
    );
    const curve = (name, tone, symbol) => ({
      name,
      x: trace.round,
      y: trace[name].map((value) => (value == null ? null : Math.max(value, floor))),
      mode: trace.round.length < 40 ? "lines+markers" : "lines",
      connectgaps: true,
      line: { color: colour(tone) },
      marker: { symbol },
    });
    const target = { name: "tolerance", x: [0, trace.round.at(-1)], y: [tolerance, tolerance] };
    const dashed = { color: colour("faint"), dash: "dash", width: 1 };
    plot.draw(() => [
      [
        curve("gap", "blue", "circle"),
        curve("violation", "orange", "square"),
        { ...target, mode: "lines", line: dashed, hoverinfo: "skip" },
      ],
      {
        xaxis: titled("round", { rangemode: "tozero" }),
        yaxis: titled("relative error", {
          type: "log",
          exponentformat: "power",
          minorloglabels: "none",
          hoverformat: ".1e",
        }),
      },
    ]);
  };
  return element;
}

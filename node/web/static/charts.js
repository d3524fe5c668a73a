// What every chart shares: the theme, the legend and the time axis.

const dark = matchMedia("(prefers-color-scheme: dark)");
const touch = matchMedia("(pointer: coarse)");
const narrow = matchMedia("(max-width: 600px)");
const RELATIVE_NOISE = 1e-5; // of a chart's largest value; anything smaller is drawn as 0
const ABSOLUTE_NOISE = 1e-9; // the same, for a chart that holds nothing but noise
const [TICK_WIDTH, AXIS_MARGINS] = [62, 70]; // pixels
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

// Escapes a label, as Plotly interprets tags and entities. `chart` applies it to trace names.
const literal = (text) =>
  String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

// `draw` takes a function that returns [traces, layout], and calls it again for a new theme.
function chart(size = "") {
  const [legend, plot] = [box("legend"), box("plot")];
  const element = Object.assign(box(`chart ${size}`, legend, box("area", plot)), { plot });
  const switchedOff = new Set();
  let drawn;
  element.draw = (build) => {
    element.redraw = () => element.draw(build);
    const [traces, layout] = build();
    const named = layout.showlegend === false ? [] : traces.filter((trace) => trace.name);
    const keyed = [...new Map(named.map((trace) => [trace.name, trace])).values()];
    fill(legend, ...keyed.map((trace) => legendKey(trace, !switchedOff.has(trace.name))));
    const data = traces.map((trace) => ({
      ...trace,
      name: literal(trace.name ?? ""),
      visible: !switchedOff.has(trace.name),
    }));
    const figure = { data, layout: themed(onTimeAxis(layout, plot)) };
    const key = JSON.stringify(figure);
    if (key === drawn) return;
    const first = !drawn;
    drawn = key;
    const config = { displayModeBar: false, showTips: false, typesetMath: false };
    Plotly.react(plot, { ...figure, config });
    if (first) plot.on("plotly_relayout", () => element.redraw()); // other ticks may fit now
  };
  legend.onclick = ({ target }) => {
    const name = target.closest("button")?.value;
    if (name && !switchedOff.delete(name)) switchedOff.add(name);
    element.redraw();
  };
  // A panel also changes size when the one beside it does, which fires no window event.
  new ResizeObserver(() => {
    if (drawn && plot.offsetWidth) Plotly.Plots.resize(plot).then(element.redraw);
  }).observe(plot);
  return element;
}

// Gives a time axis the ticks that fit what is in view, and a line at the present.
function onTimeAxis(layout, plot) {
  const { timeline: time, ...xaxis } = layout.xaxis ?? {};
  if (!time) return layout;
  const room = Math.floor((plot.offsetWidth - AXIS_MARGINS) / TICK_WIDTH) + 1;
  const ticks = time.ticks(Math.max(room, 2), plot.layout?.xaxis?.range);
  const marks = ticks.map(({ slot }) => time.at(slot));
  Object.assign(xaxis, { tickvals: marks, ticktext: ticks.map(({ label }) => label.join("<br>")) });
  if (time.now == null) return { ...layout, xaxis };
  const [x, color] = [time.at(time.now), colour("ink")];
  const line = {
    type: "line",
    x0: x,
    x1: x,
    yref: "paper",
    y0: 0,
    y1: 1,
    line: { color, width: 1.5 },
  };
  const label = { x, yref: "paper", y: 1, yanchor: "bottom", text: "now", showarrow: false };
  const annotations = [{ ...label, font: { color } }];
  return { ...layout, xaxis, shapes: [line], annotations, margin: { t: 20 } };
}

// Plotly's own legend would take half of a phone's chart; this one wraps like text.
function legendKey({ name, line, marker, meta }, shown) {
  const swatch = el("span", { className: line ? "stroke" : "sign" }, !line && (meta ?? "■"));
  swatch.style.color = (line ?? marker).color;
  swatch.style.borderTopStyle = line
    ? ({ dash: "dashed", dot: "dotted" }[line.dash] ?? "solid")
    : "";
  return el("button", { value: name, ariaPressed: String(shown) }, swatch, name);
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
    ticklabelstandoff: 4,
    title: { standoff: 8, font: { size: 12 } },
    fixedrange: touch.matches, // a finger must scroll the page, not zoom the chart
  };
  const theme = {
    paper_bgcolor: colour("panel"),
    plot_bgcolor: colour("panel"),
    font: { family: "system-ui, sans-serif", size: 12, color: colour("faint") },
    margin: { l: 44, r: 12, t: 10, b: 36 },
    hovermode: "x unified",
    hoverlabel: { bgcolor: colour("panel"), font: { color: colour("ink") }, namelength: -1 },
    xaxis: axis,
    yaxis: { ...axis, hoverformat: ",.4~r" },
  };
  const dragmode = touch.matches ? false : "zoom";
  const fixed = { template: { layout: theme }, uirevision: "keep the zoom", showlegend: false };
  return { dragmode, ...layout, ...fixed };
}

const titled = (text, more = {}) => ({ title: { text: literal(text) }, ...more });

// A value that holds through each slot.
function steps(time, name, values, line, more = {}) {
  const y = [...values, values.at(-1)];
  return { name, x: time.edges, y, mode: "lines", line: { shape: "hv", ...line }, ...more };
}

// A dashed line on a pale one, which keeps it visible across bars of any colour.
function limitLines(time, name, values) {
  const halo = { color: colour("panel"), width: 2 };
  const dashes = { color: colour("bad"), dash: "dash", width: 2 };
  return [steps(time, "", values, halo, { hoverinfo: "skip" }), steps(time, name, values, dashes)];
}

function bars(time, name, values, color) {
  const x = time.edges.slice(0, -1);
  const line = { color: colour("panel"), width: values.length > 100 ? 0 : 0.5 };
  const marker = { color, line };
  return { type: "bar", name, x, y: values, offset: 0, width: time.width, marker };
}

// Zeroes solver noise such as 1e-13, which would set an empty axis's scale or show on hover.
function tidy(values, size = largest(values.map(Math.abs))) {
  const noise = Math.max(RELATIVE_NOISE * size, ABSOLUTE_NOISE);
  return values.map((value) => (Math.abs(value) < noise ? 0 : value));
}

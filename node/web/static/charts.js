// What every chart shares: the theme, the legend and the time axis.

const dark = matchMedia("(prefers-color-scheme: dark)");
const touch = matchMedia("(pointer: coarse)");
const narrow = matchMedia("(max-width: 600px)");
const RELATIVE_NOISE = 1e-5; // of a chart's largest value; anything smaller is drawn as 0
const ABSOLUTE_NOISE = 1e-9; // the same, for a chart that holds nothing but noise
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
    const keyed = layout.showlegend === false ? [] : traces.filter((trace) => trace.name);
    fill(legend, ...keyed.map((trace) => legendKey(trace, !switchedOff.has(trace.name))));
    const data = traces.map((trace) => ({
      ...trace,
      name: literal(trace.name ?? ""),
      visible: !switchedOff.has(trace.name),
    }));
    const figure = { data, layout: themed(layout) };
    const key = JSON.stringify(figure);
    if (key === drawn) return;
    drawn = key;
    const config = { displayModeBar: false, showTips: false, typesetMath: false };
    Plotly.react(plot, { ...figure, config });
  };
  legend.onclick = ({ target }) => {
    const name = target.closest("button")?.value;
    if (name && !switchedOff.delete(name)) switchedOff.add(name);
    element.redraw();
  };
  // A panel also changes size when the one beside it does, which fires no window event.
  new ResizeObserver(() => {
    if (drawn && plot.offsetWidth) Plotly.Plots.resize(plot);
  }).observe(plot);
  return element;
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

// The edges of the slots, and an axis for them: the scenario's own clock, whatever the browser's.
function timeline({ start, minutes, slots, timezone }) {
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
  if (offset && timezone) followClock(axis, timezone, Date.parse(start), edges, width);
  return { edges, width, axis };
}

// The axis runs in elapsed time. Where the clocks change along it, each label is written out.
function followClock(axis, timeZone, start, edges, width) {
  let clock;
  try {
    clock = new Intl.DateTimeFormat("sv", { timeZone, dateStyle: "short", timeStyle: "medium" });
  } catch {
    return; // a zone that this browser lacks; the axis then names its offset
  }
  const walls = edges.map((_, k) => clock.format(start + k * width).replace(" ", "T"));
  axis.title.text = `time (${timeZone})`;
  if (walls.every((wall, k) => wall === edges[k])) return;
  const every = Math.ceil(edges.length / 7);
  const picked = (values) => values.filter((_, k) => k % every === 0);
  const day = new Intl.DateTimeFormat("en-GB", { timeZone: "UTC", day: "2-digit", month: "short" });
  const label = (wall) => `${wall.slice(11, 16)}<br>${day.format(Date.parse(`${wall}Z`))}`;
  Object.assign(axis, { tickvals: picked(edges), ticktext: picked(walls).map(label) });
  axis.hoverformat += " by the clock before the change";
}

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

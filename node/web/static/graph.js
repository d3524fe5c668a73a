// Graphs: agents and their links, or buses and their lines. layout.py has placed the nodes.

const MAX_LABELLED = 30;

function segments(name, pairs, line, more = {}) {
  const along = (axis) => pairs.flatMap(([a, b]) => [a[axis], b[axis], null]);
  return { name, x: along(0), y: along(1), mode: "lines", line, hoverinfo: "skip", ...more };
}

function dots(nodes, hover, marker, labelled) {
  return {
    x: nodes.map((node) => node.place[0]),
    y: nodes.map((node) => node.place[1]),
    customdata: nodes.map((node) => node.id),
    text: nodes.map((node) => literal(node.id)),
    textposition: nodes.map((node) => (node.place[1] < -0.01 ? "bottom center" : "top center")),
    textfont: { color: colour("ink") },
    hovertext: nodes.map((node) => hover(node).filter(Boolean).map(literal).join("<br>")),
    hoverinfo: "text",
    mode: labelled ? "markers+text" : "markers",
    cliponaxis: false,
    marker,
  };
}

function graphLayout(more = {}) {
  const side = narrow.matches ? 16 : 30;
  const margin = { l: side, r: side, t: 10, b: 10 };
  const hidden = { visible: false };
  return { xaxis: hidden, yaxis: hidden, hovermode: "closest", margin, ...more };
}

function dotSize(count) {
  return Math.min(20, Math.max(4, (narrow.matches ? 80 : 125) / Math.sqrt(count)));
}

function networkFigure({ nodes, links, groups }) {
  const places = new Map(nodes.map((node) => [node.id, node.place]));
  const centres = new Map(groups.flatMap((group) => group.members.map((id) => [id, group.centre])));
  const styles = {
    up: { color: colour("link"), width: groups.length ? 1 : 1.3 },
    unknown: { color: colour("link"), width: 1, dash: "dot" },
    down: { color: colour("bad"), width: groups.length ? 1 : 2, dash: "dash" },
  };
  const traces = [];
  for (const [state, style] of Object.entries(styles)) {
    const those = links.filter((link) => link.state === state);
    if (!those.length) continue;
    // Between groups one line stands for all links, but a few broken ones are drawn exactly.
    const bundled = groups.length && (state !== "down" || those.length > 40);
    const pairs = those.map((link) => link.ends.map((id) => (bundled ? centres : places).get(id)));
    const distinct = [...new Map(pairs.map((pair) => [String(pair.toSorted()), pair])).values()];
    const name = `${counted(those.length, "link")} ${state}`;
    traces.push(segments(name, bundled ? distinct.map(toRims(groups[0].radius)) : pairs, style));
    if (!groups.length)
      traces.push(
        arrows(
          pairs.filter((_, k) => those[k].one_way),
          style.color,
        ),
      );
  }
  for (const [state, those] of byState(nodes)) {
    const { tone, sign, marker: symbol, words } = lookOf(state);
    const few = tone === "bad" && those.length <= 5; // these must not get lost in the crowd
    const size = Math.max(dotSize(nodes.length), few ? 16 : tone === "bad" ? 9 : 0);
    const hover = (node) => [node.id, words, node.note?.slice(0, 60)];
    const marker = { symbol, size, color: colour(tone) };
    const trace = dots(those, hover, marker, few || nodes.length <= MAX_LABELLED);
    traces.unshift({
      ...trace,
      name: `${those.length} ${words}`,
      meta: sign,
      zorder: tone === "bad" ? 2 : 1,
    });
  }
  return [traces, graphLayout(groups.length ? groupMarks(groups) : {})];
}

// The nodes of each state, those that need attention first.
function byState(nodes) {
  const found = new Map([...STATES.keys()].map((state) => [state, []]));
  for (const node of nodes) {
    if (!found.has(node.state)) found.set(node.state, []);
    found.get(node.state).push(node);
  }
  return [...found].filter(([, those]) => those.length);
}

const between = (a, b, share) => [0, 1].map((axis) => a[axis] + share * (b[axis] - a[axis]));

function toRims(radius) {
  return ([a, b]) => {
    const share = a === b ? 0 : radius / Math.hypot(a[0] - b[0], a[1] - b[1]);
    return [between(a, b, share), between(b, a, share)];
  };
}

function arrows(pairs, color) {
  const shafts = pairs.map(([a, b]) => [a, between(a, b, 0.65)]);
  const size = shafts.flatMap(() => [0, 18, 0]);
  const marker = { symbol: "arrow", angleref: "previous", size, color, opacity: 1 };
  return segments("", shafts, {}, { mode: "markers", marker });
}

function groupMarks(groups) {
  const ring = ({ centre: [x, y], radius: r }) => ({
    type: "circle",
    layer: "below",
    line: { color: colour("link"), width: 1 },
    ...{ x0: x - r, x1: x + r, y0: y - r, y1: y + r },
  });
  const label = ({ name, centre: [x, y], radius }) => ({
    text: literal(name).replace(" … ", " …<br>"),
    showarrow: false,
    font: { size: narrow.matches ? 9 : 11 },
    ...(Math.abs(y) > 0.9
      ? { x, y: y + Math.sign(y) * radius, yanchor: y > 0 ? "bottom" : "top" }
      : { x: x + Math.sign(x) * radius, y, xanchor: x > 0 ? "left" : "right" }),
  });
  return {
    shapes: groups.map(ring),
    annotations: narrow.matches ? [] : groups.map(label),
    yaxis: { visible: false, scaleanchor: "x" },
  };
}

function gridFigure({ buses, lines }, unit, priced) {
  const places = new Map(buses.map((bus) => [bus.id, bus.place]));
  const pairs = (full) =>
    lines.filter((line) => line.full === full).map(({ ends }) => ends.map((id) => places.get(id)));
  const prices = buses.map((bus) => bus.price);
  const [low, high] = [-largest(prices.map((price) => -price)), largest(prices)];
  const pad = Math.max(0, 0.01 * Math.abs(high) - (high - low)); // equal prices get one colour
  const scale = {
    color: prices,
    colorscale: "Cividis",
    cmin: low - pad,
    cmax: high + pad,
    colorbar: { title: { text: literal(`price per ${unit}h`), side: "right" }, thickness: 10 },
  };
  const marker = {
    size: dotSize(buses.length),
    line: { color: colour("faint"), width: 1 },
    ...(priced ? scale : { color: colour("blue") }),
  };
  const named = new Set(lines.filter((line) => line.full).flatMap((line) => line.ends));
  const hover = (bus) => [`bus ${bus.id}`, priced && `${figure(bus.price)} per ${unit}h`];
  const labelled = buses.length <= MAX_LABELLED;
  const trace = dots(buses, hover, marker, labelled);
  const flag = ({ id, place: [x, y] }) => ({
    ...{ x, y, text: literal(id), xanchor: "left", xshift: 8, showarrow: false },
    ...{ bgcolor: colour("panel"), bordercolor: colour("bad"), font: { color: colour("ink") } },
  });
  const flagged = labelled || named.size > MAX_LABELLED ? [] : buses.filter((b) => named.has(b.id));
  const traces = [
    segments("line", pairs(false), { color: colour("link"), width: 1.3 }),
    segments("at its limit", pairs(true), { color: colour("bad"), width: 5 }),
    trace,
  ];
  return [traces, graphLayout({ annotations: flagged.map(flag) })];
}

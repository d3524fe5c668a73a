// A row for each device: its stay, its power through the plan, and whether it goes short.

const STRIP_TICK_WIDTH = 70; // pixels

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children.filter(Boolean));
  return element;
}

// In slots, within the plan.
function stayOf({ stay }, { minutes, slots }) {
  return (stay ?? [-Infinity, Infinity]).map((hours) =>
    Math.min(Math.max((hours * 60) / minutes, 0), slots),
  );
}

// What it draws while it is there, for these means.
function ratesOf(row, horizon) {
  const [from, to] = stayOf(row, horizon);
  const passed = horizon.rolling ? (horizon.now ?? 0) : 0;
  return row.power.map((mean, k) => {
    const start = Math.max(k, Math.min(passed, k + 0.999));
    const there = (Math.min(k + 1, to) - Math.max(start, from)) / (k + 1 - start);
    return there > 1e-6 ? mean / there : 0;
  });
}

function strip(row, rates, horizon, time, top) {
  const [from, to] = stayOf(row, horizon);
  const outline = (sign) =>
    rates
      .map((rate, k) => [Math.max(k, from), Math.min(k + 1, to), (sign * rate) / top])
      .filter(([left, right, height]) => right > left && height > 0.005)
      .map(
        ([left, right, height]) =>
          `M${left.toFixed(3)} 1V${(1 - height).toFixed(2)}H${right.toFixed(3)}V1Z`,
      )
      .join("");
  const ends = row.stay?.map((hours) =>
    time.label(Math.max(Math.round(hours * 60), 0) / horizon.minutes).join(", "),
  );
  const there = ends ? `there from ${ends[0]} to ${ends[1]}, ` : "";
  const words = `${there}at most ${amountOf(largest(rates.map(Math.abs)), horizon.unit)}`;
  return svg(
    "svg",
    { viewBox: `0 0 ${horizon.slots} 1`, preserveAspectRatio: "none", role: "img" },
    svg("title", {}, words),
    row.stay && svg("rect", { class: "there", x: from, width: to - from, height: 1 }),
    svg("path", { class: "draws", d: outline(1) }),
    svg("path", { class: "supplies", d: outline(-1) }),
    time.now != null && svg("line", { x1: time.now, x2: time.now, y1: 0, y2: 1 }),
  );
}

function verdict(row, unit) {
  const said = (tone, words) => el("span", { className: `state ${tone}` }, words);
  if (row.trouble) return said(...row.trouble);
  if (row.cut) return said("warn", "▲ cut");
  if (row.shortfall) return said("bad", `✕ ${rough(row.shortfall)} ${unit}h short`);
  return row.model === "ev" && row.power.some(Boolean) ? said("good", "✓ on time") : el("span");
}

function stayRow(row, horizon, time, tops) {
  const name = el("span", {}, row.url ? el("a", { href: row.url }, row.agent) : row.agent);
  name.append(row.device ? ` ${row.device}` : "");
  if (!row.power) return box("stay", name, el("span"), el("span"), verdict(row));
  const [rates, [from, to]] = [ratesOf(row, horizon), stayOf(row, horizon)];
  const now = horizon.now ?? 0;
  const present = from <= now && now < to ? rates[Math.floor(now)] : 0;
  const power =
    horizon.now == null ? rates.reduce((a, b) => (Math.abs(b) > Math.abs(a) ? b : a)) : present;
  const shown = el("span", { className: "number" }, amountOf(power ?? 0, horizon.unit));
  return box(
    "stay",
    name,
    shown,
    strip(row, rates, horizon, time, tops.get(row.model)),
    verdict(row, horizon.unit),
  );
}

function staysPanel() {
  const [ticks, heading, body] = [box("ticks"), el("span", { className: "number" }), box("")];
  const scale = box("stay scale", el("span", {}, "agent"), heading, ticks, el("span"));
  const textOf = (row) => `${row.agent} ${row.device ?? ""} ${verdict(row, "").textContent}`;
  let render;
  const list = pager(60, textOf, (rows) => render(rows), scale, body);
  const element = panel("Who draws when", list);
  element.draw = (rows, grid) => {
    element.hidden = !rows.some((row) => row.power) || grid.price.length < 2;
    if (element.hidden) return;
    element.show("Grey is a stay, blue is drawn and orange supplied. Those in trouble come first.");
    const horizon = slotsOf(grid);
    const time = timeline(horizon);
    const tops = new Map(); // devices of one model share a scale
    for (const row of rows.filter((each) => each.power)) {
      tops.set(
        row.model,
        Math.max(tops.get(row.model) ?? 1e-9, ...ratesOf(row, horizon).map(Math.abs)),
      );
    }
    render = (shown) => fill(body, ...shown.map((row) => stayRow(row, horizon, time, tops)));
    const urgency = (row) => (row.trouble?.[0] === "bad" ? 2 : row.shortfall || row.cut ? 1 : 0);
    list.show(rows.toSorted((a, b) => urgency(b) - urgency(a)));
    fill(heading, horizon.now == null ? "at most" : "now");
    const room = ticks.offsetWidth / STRIP_TICK_WIDTH;
    const fits = ({ slot }) => (1 - slot / horizon.slots) * room > 0.6;
    const mark = ({ slot, label }) =>
      el("span", { style: `left: ${(100 * slot) / horizon.slots}%` }, label[0]);
    fill(
      ticks,
      ...time
        .ticks(Math.max(Math.floor(room) + 1, 2))
        .filter(fits)
        .map(mark),
    );
  };
  return element;
}

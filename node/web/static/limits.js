// The site's total against each limit, and the form that changes one.

const HEADROOM = 1.15; // a gauge is this much longer than its limit
const MAX_LIMITS = 12; // with more, those that are exceeded come first
const NEARLY_FULL = 0.99;

function limitName({ place, direction, phase }) {
  const name = sentence(placeName(place)).slice(0, -1);
  return `${name}${phase ? `, L${phase}` : ""}${direction === "export" ? ", export" : ""}`;
}

// The present slot. With no present, the one in which the total is nearest to its limit.
function slotShown({ limit, planned }, now) {
  if (now != null || !planned) return Math.min(Math.floor(now ?? 0), (planned?.length ?? 1) - 1);
  const fullness = planned.map((total, k) => total - (limit?.[k] ?? 0));
  return fullness.indexOf(largest(fullness));
}

function standingOf(each, now) {
  const slot = slotShown(each, now);
  const [limit, planned] = [each.limit?.[slot], each.planned?.[slot]];
  return { ...each, slot, limit, planned, over: each.overload[slot], name: limitName(each) };
}

// An export limit is shown only if something is exported, and an island's two limits of 0 not at all.
function limitsShown(limits, now) {
  const exports = (each) => each.planned?.[slotShown(each, now)] > 1e-6 || each.measured > 0;
  const island = limits.every((each) => each.phase || each.limit?.every((value) => !value));
  return limits
    .filter((each) => each.overload.some(Boolean) || !(island && !each.phase))
    .filter((each) => each.direction === "import" || exports(each))
    .map((each) => standingOf(each, now));
}

const amountOf = (value, unit) =>
  `${rough(Number(value.toFixed(unit === "A" ? 1 : 3)) + 0)} ${unit}`;

// `beside` is drawn hatched, after the value. With no limit there is nothing to draw it against.
function gauge(label, value, beside, { limit, unit, over }, length) {
  const part = (amount) => `${(100 * Math.max(amount, 0)) / length}%`;
  const piece = (className, style) => el("div", { className, style });
  const track =
    limit == null
      ? box("")
      : box(
          "track",
          piece(`level ${over && value > limit ? "bad" : "busy"}`, `width: ${part(value)}`),
          beside > 0 &&
            piece("beside", `left: ${part(value)}; width: ${part(beside + Math.min(value, 0))}`),
          piece("mark", `left: ${part(limit)}`),
        );
  return box("gauge", el("span", {}, label), track, el("span", {}, amountOf(value, unit)));
}

function limitCard(each, time) {
  const { name, limit, planned, measured, unmodelled, unit, over } = each;
  const expected = planned == null ? null : planned + unmodelled;
  const total = measured ?? expected;
  const length = Math.max(HEADROOM * (limit ?? 0), expected ?? 0, measured ?? 0) || 1;
  const of = limit == null ? "" : ` of ${amountOf(limit, unit)}`;
  const figures =
    total == null ? `no plan${of && ` for a limit${of}`}` : `${amountOf(total, unit)}${of}`;
  const remarks = [
    over
      ? `✕ Over by ${amountOf(over, unit)}.`
      : limit && total >= NEARLY_FULL * limit && "At the limit.",
    time.now == null &&
      planned != null &&
      time.slots > 1 &&
      `At ${time.label(each.slot).join(", ")}.`,
    unmodelled > 0 && `Only the meter sees ${amountOf(unmodelled, unit)} more.`,
    each.meter && measured == null && "No fresh reading.",
  ];
  return box(
    "",
    el("h3", {}, name),
    el("p", { className: `value ${over ? "bad" : ""}` }, figures),
    expected != null && gauge("planned", planned, unmodelled, each, length),
    measured != null && gauge("measured", measured, 0, each, length),
    note(remarks.filter(Boolean).join(" ")),
  );
}

function limitsPanel() {
  const cards = box("limits");
  const render = (shown) => fill(cards, ...shown.map((each) => limitCard(each, time)));
  const list = pager(MAX_LIMITS, (each) => each.name, render, cards);
  const controls = limitForm();
  const summary = el("summary", {}, "Change a limit");
  const element = panel("Limits", list, el("details", {}, summary, controls));
  let time;
  element.draw = (shown, grid, remark) => {
    time = timeline(slotsOf(grid));
    element.show(remark || (grid.now == null ? "Each at its fullest." : "The total now."));
    list.show(shown.toSorted((a, b) => (shown.length > MAX_LIMITS ? b.over - a.over : 0)));
    controls.draw(grid);
  };
  return element;
}

function limitForm() {
  const which = field("Limit", el("select"));
  const size = field("New size", numberInput());
  const token = field("Operator's token", tokenInput());
  const reset = button("", { onclick: () => change(null) });
  const set = button("Set the limit", { type: "submit", className: "primary" });
  const element = form(submit, box("fields", which, size, token), set, reset);
  const circuit = () => which.input.value.match(/^circuit\.(.*)/s)?.[1];

  function submit() {
    const fault = amountFault(size.input);
    return fault ? size.refuse(fault) : change(Number(size.input.value));
  }

  function change(value) {
    const given = token.input.value.trim();
    if (!isToken(given)) return token.refuse("Give the operator's token.");
    const body = circuit() ? { circuits: { [circuit()]: value } } : { [which.input.value]: value };
    const sending = async () => {
      await send("PATCH", "grid", given, body);
      return "Done. It holds in every slot.";
    };
    element.attempt(sending, (error) => ({ 401: token, 422: size })[error.status]);
  }

  const nameReset = () =>
    fill(reset, circuit() ? "Restore the configured limit" : "Remove the limit");
  which.input.onchange = nameReset;
  element.draw = (grid) => {
    const options = [
      ["import_limit", "import"],
      ["export_limit", "export"],
      ...Object.keys(grid.circuits).map((name) => [`circuit.${name}`, `circuit ${name}`]),
    ];
    fill(which.input, ...options.map(([value, text]) => el("option", { value }, text)));
    fill(size.firstChild, `New size (${grid.unit})`);
    nameReset();
  };
  return element;
}

// A chart for each fuse and each circuit's limit.
function limitCharts(limits, grid) {
  const imports = limits.filter(
    (each) => each.direction === "import" && each.limit && each.planned,
  );
  const total = (each) => each.planned.map((value) => value + each.unmodelled);
  const time = () => timeline(slotsOf(grid));
  const fuses = imports.filter((each) => each.phase === 1);
  const phases = (place) => imports.filter((each) => each.phase && each.place === place).map(total);
  return [
    ...fuses.map(({ place, limit }) => ({
      title: placeName(place),
      remark: `fuse of ${figure(limit[0])} A`,
      figure: () => phasesFigure(time(), phases(place), limit),
    })),
    ...imports
      .filter((each) => !each.phase && each.place !== "grid")
      .map((each) => ({
        title: placeName(each.place),
        remark: "",
        figure: () => limitFigure(time(), total(each), [each.limit], each.unit),
      })),
  ];
}

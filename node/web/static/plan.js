// The schedule and the price. A `plan` is what drawing.py makes.

const MAX_NAMED = 40; // along an axis
const MAX_VALUED = 10; // bars with their value written beside them

function schedulePanel(title) {
  const plot = chart("tall");
  const element = panel(title, plot);
  element.draw = (plan, remark = "") => {
    plot.hidden = !plan;
    if (!plan) return element.show(remark);
    // The limit is on the net total, so if some agents supply, the drawn stack may exceed it.
    const mixed = plan.total && plan.bands.some((layer) => tidy(layer.power).some((v) => v < 0));
    const limit =
      mixed && !plan.balanced && plan.grid.import_limit ? "The limit is on the total." : "";
    const what = plan.balanced && !plan.by_agent ? "Power" : "Net power";
    element.show(`${what}: above zero is drawn, below is supplied. ${limit} ${remark}`);
    plot.draw(() => (plan.by_agent ? dispatchFigure(plan) : scheduleFigure(plan)));
  };
  return element;
}

function pricePanel() {
  const plot = chart();
  const element = panel("Price", plot);
  element.draw = (plan) => {
    element.hidden = !plan || hasOnePrice(plan);
    if (element.hidden) return;
    const peak = plan.grid?.objective === "peak";
    const what = peak ? "adds to the peak" : "costs";
    const limited = !peak && hasTariff(plan) && (plan.grid.import_limit || plan.grid.fuse);
    const exports = !peak && hasTariff(plan) && paysLessForExport(plan.grid);
    element.show(
      `What one more ${plan.unit}h ${what}${plan.by_bus ? " at each bus" : ""}. ` +
        (limited ? "It rises above the tariff where a limit binds. " : "") +
        (exports ? "It falls below the tariff while the network needs no import." : ""),
    );
    const yaxis = titled(peak ? `${plan.unit} per ${plan.unit}h` : `price per ${plan.unit}h`);
    plot.draw(() => (plan.by_bus ? busPriceFigure(plan, yaxis) : priceFigure(plan, yaxis)));
  };
  return element;
}

const hasOnePrice = (plan) => plan.time.slots === 1 && plan.by_bus.length <= 1;
const hasTariff = (plan) => !plan.balanced && plan.grid?.price.some(Boolean);
const paysLessForExport = (grid) => grid.export_price.some((value, k) => value < grid.price[k]);

// Where supply must match demand, the stack's top is the demand. So nothing is netted there.
function stacked({ power, drawn }, balanced) {
  const supplied =
    drawn &&
    tidy(
      power.map((net, k) => net - drawn[k]),
      largest(drawn),
    );
  return balanced && drawn?.some(Boolean) && supplied.some(Boolean) ? [drawn, supplied] : [power];
}

function scheduleFigure(plan) {
  const time = timeline(plan.time);
  const size = largest(plan.bands.flatMap((layer) => layer.power.map(Math.abs)));
  const traces = plan.bands.flatMap((layer) =>
    stacked(layer, plan.balanced).map((power) =>
      bars(time, layer.name, tidy(power, size), layer.colour),
    ),
  );
  if (plan.total && !plan.balanced) {
    const { import_limit: imports, export_limit: exports } = plan.grid;
    const dotted = { color: colour("faint"), dash: "dot", width: 1.5 };
    if (plan.alone) traces.push(steps(time, "acting alone", plan.alone, dotted));
    if (imports) traces.push(...limitLines(time, "import limit", imports));
    if (exports)
      traces.push(
        ...limitLines(
          time,
          "export limit",
          exports.map((v) => -v),
        ),
      );
    const solid = { color: colour("ink"), width: 2 };
    traces.push(steps(time, "net total", tidy(plan.total, size), solid));
  }
  const yaxis = titled(`power (${plan.unit})`);
  return [traces, { barmode: "relative", xaxis: time.axis, yaxis, showlegend: traces.length > 1 }];
}

function limitFigure(time, power, limits, unit) {
  const lines = limits.flatMap((limit) => limitLines(time, "limit", limit));
  const layout = { xaxis: time.axis, yaxis: titled(`power (${unit})`), showlegend: false };
  return [[bars(time, "power", tidy(power), colour("blue")), ...lines], layout];
}

function phasesFigure(time, currents, fuse) {
  const looks = [
    ["blue", "solid"],
    ["orange", "dash"],
    ["good", "dot"],
  ];
  const traces = currents.map((amps, k) =>
    steps(time, `L${k + 1}`, tidy(amps), {
      color: colour(looks[k][0]),
      dash: looks[k][1],
      width: 2,
    }),
  );
  const yaxis = titled("current (A)", { rangemode: "tozero" });
  return [[...limitLines(time, "fuse", fuse), ...traces], { xaxis: time.axis, yaxis }];
}

function priceFigure(plan, yaxis) {
  const time = timeline(plan.time);
  const traces = [];
  if (plan.price_range) {
    const edge = { color: colour("link"), width: 1 };
    const shade = { fill: "tonexty", fillcolor: `${colour("blue")}30` };
    traces.push(steps(time, "cheapest bus", plan.price_range[0], edge));
    traces.push(steps(time, "dearest bus", plan.price_range[1], edge, shade));
  }
  const name = plan.price_range ? "mean over buses" : "network price";
  traces.push(steps(time, name, tidy(plan.price), { color: colour("blue"), width: 3 }));
  if (hasTariff(plan) && plan.grid.objective === "cost") {
    const { price, export_price: exported } = plan.grid;
    traces.push(steps(time, "tariff", price, { color: colour("orange"), dash: "dash" }));
    if (paysLessForExport(plan.grid)) {
      traces.push(steps(time, "export tariff", exported, { color: colour("orange"), dash: "dot" }));
    }
  }
  return [traces, { xaxis: time.axis, yaxis: { ...yaxis, rangemode: "tozero" } }];
}

// [name, value] pairs in rising order, with an axis that names them while there is room.
function ranked(pairs, what, kind = "") {
  const sorted = pairs.toSorted((a, b) => a[1] - b[1]);
  const named = sorted.length <= (narrow.matches ? MAX_NAMED / 2 : MAX_NAMED);
  const title = named ? kind : `${sorted.length} ${what} in order; point for a name`;
  const xaxis = titled(title, { type: "category", showticklabels: named, showgrid: false });
  return [sorted.map(([name]) => literal(name)), tidy(sorted.map(([, value]) => value)), xaxis];
}

function dispatchFigure(plan) {
  const [x, y, xaxis] = ranked(plan.by_agent, plan.by_what ?? "agents");
  const marker = { color: y.map((value) => colour(value > 0 ? "blue" : "orange")) };
  const trace = { type: "bar", name: plan.unit, x, y, marker, width: Math.min(0.8, y.length / 8) };
  if (y.length <= MAX_VALUED) {
    Object.assign(trace, { text: y.map(figure), textposition: "outside", cliponaxis: false });
    trace.hoverinfo = "skip";
  }
  return [[trace], { xaxis, yaxis: titled(`power (${plan.unit})`), showlegend: false }];
}

function busPriceFigure(plan, yaxis) {
  const [x, y, xaxis] = ranked(plan.by_bus, "buses", "bus");
  const marker = { color: colour("blue"), size: y.length > MAX_NAMED ? 5 : 10 };
  // Pad the range, or the axis would magnify the noise among equal prices to its full height.
  const pad = Math.max(0.1 * (y.at(-1) - y[0]), 0.02 * Math.abs(y[0])) || 1;
  const range = [y[0] - pad, y.at(-1) + pad];
  const trace = { name: "price", x, y, mode: "markers", marker };
  return [[trace], { xaxis, yaxis: { ...yaxis, range }, showlegend: false }];
}

// The report. It draws what report.py has put into the page.

const MAX_STACKED = 8; // beyond this the schedule groups the agents, so a heatmap is added
const SUPPLY_NOISE = 1e-3; // of the largest power; less supply gets no colour in the heatmap
const EXPORT_NOISE = 0.01; // of a circuit's limit; with less export its lower limit is not drawn
const { plan } = DATA;
const infeasible = DATA.state === "infeasible";

const AIM =
  plan?.grid?.objective === "peak" ? "takes what it needs at once" : "follows the import tariff";
const ALONE =
  `“Acting alone” means that each owner ${AIM}, blind to the others and to any shared limit. ` +
  "It is a yardstick, and may break the limits.";
const CAVEATS = {
  converged: "",
  feasible: "",
  infeasible: DATA.best_effort
    ? "This is the best effort: it gives up targets to keep the limits."
    : "This is the closest that the agents came, and must not be followed.",
  "not-converged": "This is the best that the agents had when they stopped; it is not agreed.",
};

// Charts measure their element, so it goes into the page before it is drawn.
function add(element, parent = main) {
  parent.append(element);
  return element;
}

function addChart(title, words, size, build, parent = main) {
  const plot = chart(size);
  add(panel(title, plot), parent).show(words);
  plot.draw(build);
}

function powerMapFigure() {
  const time = timeline(plan.time);
  const z = DATA.powers.map(([, power]) => tidy(power));
  const most = largest(z.map((row) => largest(row.map(Math.abs)))) || 1;
  const supplies = z.some((row) => row.some((value) => value < -SUPPLY_NOISE * most));
  const tones = [...(supplies ? ["orange"] : []), "page", "blue"];
  const trace = {
    type: "heatmap",
    x: time.edges,
    y: DATA.powers.map(([name]) => literal(name)),
    z,
    zmin: supplies ? -most : 0,
    zmax: most,
    colorscale: tones.map((tone, k) => [k / (tones.length - 1), colour(tone)]),
    colorbar: { title: { text: literal(`power (${plan.unit})`), side: "right" }, thickness: 10 },
    hovertemplate: "%{y}: %{z:.4~r}<extra></extra>",
  };
  const yaxis = { type: "category", autorange: "reversed", showgrid: false, nticks: 14 };
  return [[trace], { xaxis: { ...time.axis, showgrid: false }, yaxis, hovermode: "closest" }];
}

function circuitItem([title, { power, limit, members }]) {
  const exports = power.some((value, k) => value < -EXPORT_NOISE * limit[k]);
  const limits = exports ? [limit, limit.map((value) => -value)] : [limit];
  const build = () => limitFigure(timeline(plan.time), power, limits, plan.unit);
  return { title, remark: counted(members.length, "agent"), figure: build };
}

function fuseItem([title, { amps, currents }]) {
  const build = () =>
    phasesFigure(
      timeline(plan.time),
      currents,
      currents[0].map(() => amps),
    );
  return { title, remark: `${figure(amps)} A`, figure: build };
}

function addPlan() {
  const remark = `${CAVEATS[DATA.state]} ${plan.alone ? ALONE : ""}`;
  add(schedulePanel("Schedule")).draw(plan, remark);
  const row = add(box("row"));
  if (DATA.map) {
    const mean = plan.time.slots > 1 ? " Prices are means over the horizon." : "";
    const words = `Buses are placed by their lines, not by geography.${mean}`;
    addChart("Grid", words, "graph", () => gridFigure(DATA.map, plan.unit, !infeasible), row);
  }
  const beside = DATA.map ? add(box("column"), row) : row;
  if (!infeasible) add(pricePanel(), beside).draw(plan); // infeasible prices diverge
  add(convergencePanel(), beside).draw(DATA.trace, DATA.tolerance);
  if (plan.time.slots === 1) return;
  if (DATA.circuits.length) {
    const charts = multiples();
    add(panel("Circuits", charts)).show("Each circuit's power against its limit.");
    charts.show(DATA.circuits.map(circuitItem));
  }
  if (DATA.fuses.length) {
    const charts = multiples();
    add(panel("Fuses", charts)).show("The current on each phase against its fuse.");
    charts.show(DATA.fuses.map(fuseItem));
  }
  if (DATA.powers.length > MAX_STACKED) {
    addChart("Who draws when", "One row per agent.", "tall", powerMapFigure);
  }
  add(devicesPanel()).draw(DATA.devices, plan);
}

function addListing({ title, note: words, header, rows }, parent = main) {
  const shown = table(header);
  add(panel(title, shown), parent).show(words);
  shown.show(rows);
}

add(heading()).show(DATA.name, DATA.state, DATA.facts);
add(banner()).show(DATA.reason, lookOf(DATA.state).tone);
add(box("cards wordy", ...DATA.answers.map(card)));
if (plan) addPlan();
else if (DATA.trace.round.length) add(convergencePanel()).draw(DATA.trace, DATA.tolerance);
if (DATA.values) add(valuesPanel()).draw(DATA.values);
const pairs = box("row"); // tables of few columns share a row
for (const listing of DATA.listings) {
  addListing(listing, listing.header.length > 5 ? main : add(pairs));
}
if (DATA.warnings.length) {
  const rows = DATA.warnings.map((words) => [words]);
  addListing({ title: "Warnings", header: [counted(rows.length, "warning")], rows });
}

// A node's own page: first what its owner asks, and below that how the planning goes.

const DIRECTIONS = { both: "both ways", in: "incoming", out: "outgoing" };

const head = heading();
const alerts = alertList();
const ownDevices = ownerPanels();
const access = accessPanel();
const bill = billPanel(DATA.id);
const cards = box("cards");
const linkRows = table(["neighbour", "link", "#round trip", "direction"]);
const links = panel("Links", linkRows);
const convergence = convergencePanel();
const schedule = schedulePanel("This node's plan");
const price = pricePanel();
const devices = devicesPanel();
const values = valuesPanel();
main.append(head, alerts, ownDevices, box("row", bill, access), box("row", schedule, price));
main.append(devices, values, el("h2", { className: "part" }, "How the planning goes"));
main.append(cards, box("row", links, convergence));

let facts = [];

// Without the token there is no `own` schedule, and only the whole site's cut is known.
function ownerAlerts(status, own, outlook) {
  const power = (value) => `${rough(value)} ${status.unit}`;
  const stale = status.meters.filter((each) => each.stale);
  const cut = (own ?? status).cut > 0;
  const whose = own?.short ? "This agent goes short." : own && "This agent gets all that it needs.";
  return [
    status.left && [
      "warn",
      "This agent has left the network.",
      "It is to draw nothing until it joins.",
    ],
    outlook?.leaving && !status.left && ["warn", "This agent is leaving the network."],
    status.overload > 0 && ["bad", `The site is ${power(status.overload)} over a limit.`],
    ...stale.map(meterAlert),
    status.fallback &&
      !stale.length && ["bad", "There is no plan for now.", "Devices keep to their safe power."],
    cut &&
      !stale.length && [
        "warn",
        own
          ? `Its power is cut by ${power(own.cut)} to protect a limit.`
          : "Power is cut to protect a limit.",
        "That lasts until there is room again, or a new plan.",
      ],
    status.best_effort && [own?.short ? "bad" : "warn", BEST_EFFORT, whose],
    ...deviceProblems(status.problems).map(problemAlert),
    stateAlert(status),
  ];
}

function showStatus(status, grid, plan) {
  facts = [grid.name && `an agent of ${grid.name}`];
  head.show(status.id, status.left ? "left" : status.state, facts);
  const waiting = status.waiting_for;
  const members = `${status.members} of ${status.expected_members}`;
  fill(
    cards,
    card({ question: "Agents", value: members, note: `planning together by ${status.algorithm}` }),
    card({
      question: "Waiting for",
      value: waiting.length > 1 ? counted(waiting.length, "neighbour") : (waiting[0] ?? "nobody"),
      note: waiting.length > 1 && waiting.join(", "),
    }),
    ...progressCards(status, plan),
  );
  const troubles = status.neighbours.filter((each) => each.problem);
  links.show(
    status.neighbours.length
      ? troubles
          .slice(0, 5)
          .map((each) => `${each.id}: ${each.problem}.`)
          .join(" ")
      : "This node has no neighbours.",
  );
  linkRows.show(status.neighbours.map(linkRow));
}

function linkRow({ id, connected, round_trip: seconds, direction }) {
  const className = `state ${connected ? "good" : "bad"}`;
  const state = el("span", { className }, connected ? "● up" : "✕ down");
  const trip = seconds == null ? "–" : `${(seconds * 1000).toFixed(1)} ms`;
  return [id, state, trip, DIRECTIONS[direction]];
}

const devicesOf = (own) => (own.devices ?? []).map((device) => [device.label, device]);

// This node's schedule, in the form that plan.js draws.
function planOf(status, grid, own) {
  const plan = {
    unit: own.unit,
    time: { ...slotsOf(own), now: grid.now },
    bands: [{ name: status.id, power: own.power, colour: colour("blue") }],
    price: own.price,
    grid,
    balanced: [grid.import_limit, grid.export_limit].every((limit) => limit?.every((v) => !v)),
  };
  if (plan.time.slots === 1) {
    const parts = devicesOf(own).map(([label, device]) => [label, device.power[0]]);
    plan.by_agent = parts.length === 1 ? parts : [...parts, ["all together", own.power[0]]];
    plan.by_what = "devices";
    plan.by_bus = Object.entries(own.bus_prices ?? {}).map(([bus, prices]) => [bus, prices[0]]);
  }
  return plan;
}

function showPlan(status, own, plan) {
  if (!own) {
    schedule.draw(null, whyNoPlan(status.state));
    schedule.hidden = !(DATA.public || owner.token);
    price.draw(null);
    return devices.draw([]);
  }
  if (!plan) {
    schedule.hidden = true;
    return values.draw([[status.id, own.values ?? {}]]);
  }
  const remarks = [
    own.interim && "This is the safe step between the old plan and the new.",
    own.best_effort && sentence(status.reason),
    own.epoch < status.epoch && `Agreed in epoch ${own.epoch}; it stands until there is a new one.`,
    ...(own.warnings ?? []).map(sentence),
  ];
  schedule.draw(plan, remarks.filter(Boolean).join(" "));
  price.draw(plan);
  // A lone device with no state would only repeat the chart above.
  const labelled = devicesOf(own);
  const news = labelled.length > 1 || labelled.some(([, d]) => statesOf(d, plan.time.slots).length);
  devices.draw(news ? labelled : [], plan);
}

async function refresh() {
  const [status, grid, trace] = await Promise.all(["status", "grid", "trace"].map((r) => get(r)));
  const open = DATA.public || owner.token;
  const [own, outlook] = await Promise.all([
    open && status.plan_epoch != null ? getOwn("schedule") : null,
    open ? getOwn("outlook") : null,
  ]);
  const plan = own?.unit && planOf(status, grid, own);
  const waiting = own
    ? outlook?.replanning && "A new plan is being made."
    : whyNoPlan(status.state);
  alerts.show(ownerAlerts(status, own, outlook));
  ownDevices.draw(outlook, waiting || (outlook?.from_start ? "Times are from the start." : ""));
  access.draw(status, outlook);
  access.hidden = DATA.public && !grid.unit; // only an energy agent has anything to change
  showStatus(status, grid, plan);
  showPlan(status, own, plan);
  convergence.draw(trace, status.tolerance);
  await bill.refresh(grid);
}

keepFresh("this node", refresh, () => head.show(DATA.id, "unreachable", facts));

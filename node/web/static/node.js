// A node's own page.

const DIRECTIONS = { both: "both ways", in: "incoming", out: "outgoing" };

const head = heading();
const reason = banner();
const trouble = banner();
const cards = box("cards");
const linkRows = table(["neighbour", "link", "#round trip", "direction"]);
const links = panel("Links", linkRows);
const convergence = convergencePanel();
const schedule = schedulePanel("This node's plan");
const price = pricePanel();
const devices = devicesPanel();
const values = valuesPanel();
const tokenInput = el("input", { type: "password", placeholder: "Token", ariaLabel: "Token" });
tokenInput.autocomplete = "off";
const tokenForm = el("form", { hidden: true }, tokenInput, el("button", {}, "Show the plan"));
schedule.append(tokenForm);
main.append(head, reason, trouble, cards, box("row", links, convergence));
main.append(box("row", schedule, price), devices, values);

// The token lives as long as the tab, and goes nowhere but to this node.
let token = sessionStorage.getItem("token");
let refused = false;
let facts = [];

tokenForm.onsubmit = (event) => {
  event.preventDefault();
  const given = tokenInput.value.trim();
  refused = !/^[ -~]+$/.test(given); // a header must be printable ASCII
  token = refused ? null : given;
  tokenInput.value = "";
};

function showStatus(status, grid, plan) {
  facts = [grid.name && `an agent of ${grid.name}`, status.algorithm];
  head.show(status.id, status.left ? "left" : status.state, facts);
  reason.show(status.reason, lookOf(status.state).tone);
  const problems = (status.problems ?? []).map((each) => `${each.source}: ${each.problem}.`);
  trouble.show(problems.join(" "), "bad");
  const waiting = status.waiting_for;
  const members = `${status.members} of ${status.expected_members}`;
  fill(
    cards,
    card({ question: "Agents", value: members, note: "planning together" }),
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

async function readSchedule(status) {
  if (status.plan_epoch == null || !(DATA.public || token)) return null;
  try {
    const reply = await get("schedule", token ? { Authorization: `Bearer ${token}` } : {});
    if (token) sessionStorage.setItem("token", token);
    return reply;
  } catch (error) {
    if (!error.status) throw error;
    if (error.status === 401) [token, refused] = [null, true];
    return null;
  }
}

const hasTwin = (device, all) => all.some((each) => each !== device && each.model === device.model);

function devicesOf(own) {
  return (own.devices ?? []).map((device, k, all) => [
    device.name ?? (hasTwin(device, all) ? `${device.model} ${k + 1}` : device.model),
    device,
  ]);
}

// This node's schedule, in the form that plan.js draws.
function planOf(status, grid, own) {
  const plan = {
    unit: own.unit,
    time: { ...own, start: own.times?.[0], slots: own.power.length },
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
  tokenForm.hidden = DATA.public || Boolean(token);
  if (!own) {
    const locked = refused ? "That token was refused." : "It is private: give this node's token.";
    schedule.draw(null, tokenForm.hidden ? whyNoPlan(status.state) : locked);
    price.draw(null);
    return devices.draw([]);
  }
  if (!plan) {
    schedule.hidden = true;
    return values.draw([[status.id, own.values ?? {}]]);
  }
  const remarks = [
    own.interim && "This is the safe step between the old plan and the new.",
    own.best_effort && "This is the best effort: not every target can be met.",
    own.cut > 0 && `${own.cut.toPrecision(3)} ${own.unit} is cut from the plan to protect a limit.`,
    own.overload > 0 && `A limit is exceeded by ${own.overload.toPrecision(3)} ${own.unit}.`,
    own.fallback && "With no plan for now, or no fresh meter reading, it keeps to its safe power.",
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
  const own = await readSchedule(status);
  const plan = own?.unit && planOf(status, grid, own);
  showStatus(status, grid, plan);
  convergence.draw(trace, status.tolerance);
  showPlan(status, own, plan);
}

keepFresh("this node", refresh, () => head.show(DATA.id, "unreachable", facts));

// The view of the whole network. It draws what snapshot.py sends.

const head = heading();
const alerts = alertList();
const limits = limitsPanel();
const stays = staysPanel();
const wireCharts = multiples();
const wires = panel("Fuses and circuits", wireCharts);
const cards = box("cards");
const graphChart = chart("graph");
const graph = panel("Network", graphChart);
const schedule = schedulePanel("Schedule");
const price = pricePanel();
const values = valuesPanel();
const convergence = convergencePanel();
const nodeRows = table(["agent", "state", "#epoch", "#round", "note"], 8);
const nodeList = panel("Agents", nodeRows);
main.append(head, alerts, limits, box("row", schedule, wires), stays, values, price);
main.append(el("h2", { className: "part" }, "How the planning goes"), cards);
main.append(box("row", graph, box("column", nodeList, convergence)));

const MAX_PROBLEMS = 3; // alerts about devices

let title = "network";
let clickable = false;

// The state of the largest group, except that a good one is "degraded" if a node is unreachable.
function overallState({ status, nodes }) {
  if (!status) return nodes.some((node) => node.state === "unread") ? "unread" : "unreachable";
  const missing = nodes.some((node) => node.state === "unreachable");
  return missing && ["converged", "feasible"].includes(status.state) ? "degraded" : status.state;
}

const amongLive = (nodes, key) => nodes.flatMap((node) => node[key] ?? []);

// Agents that answer, but plan in a smaller group than the others.
const cutOff = ({ nodes, status }) =>
  nodes.filter((node) => node.state !== "left" && node.epoch != null && isApart(node, status));
const isApart = (node, status) =>
  ["degraded", "connecting"].includes(node.state) && node.members < (status?.members ?? 0);

function overloadAlert({ nodes, grid }, shown) {
  const over = shown.filter((each) => each.over);
  const most = largest(amongLive(nodes, "overload"));
  const each = over.map(({ name, over, unit }) => `${name}: ${amountOf(over, unit)} too much.`);
  if (over.length) return ["bad", "Overload.", each.slice(0, 4).join(" ")];
  return (
    !shown.length &&
    most > 0 && ["bad", "Overload.", `A limit is exceeded by ${amountOf(most, grid.unit)}.`]
  );
}

function shortAlert({ status, short = [], rows = [], grid, hidden }) {
  const amount = (name) => rows.reduce((sum, row) => sum + (row.agent === name) * row.shortfall, 0);
  const lack = (name, warnings) =>
    amount(name)
      ? `${rough(amount(name))} ${grid.unit}h`
      : warnings.at(-1)?.replace(/^device \d+ \((.*?)\):/, "$1");
  const told = ([name, warnings], k) =>
    k < MAX_LISTED ? `${name} (${lack(name, warnings)})` : name;
  const why = status?.best_effort ? BEST_EFFORT : "";
  if (!short.length) return why && ["bad", why, sentence(status.reason)];
  const headline = `${counted(short.length, "agent")} ${short.length > 1 ? "go" : "goes"} short:`;
  return [
    "bad",
    headline,
    `${listed(short.map(told))}. ${why} ${hidden.length && why ? sentence(status.reason) : ""}`,
  ];
}

function siteAlerts(network, shown) {
  const { nodes, status, grid } = network;
  const names = (those) => listed(those.map((node) => node.id));
  const silent = nodes.filter((node) => node.state === "unreachable");
  const apart = cutOff(network);
  const meters = amongLive(nodes, "meters").filter((each) => each.stale);
  const stale = [...new Map(meters.map((each) => [each.meter, each])).values()];
  const fallen = nodes.filter((node) => node.fallback && !node.meters.some((each) => each.stale));
  const cut = largest(amongLive(nodes, "cut"));
  const problems = nodes.flatMap((node) =>
    deviceProblems(node.problems ?? []).map((each) => ({
      ...each,
      source: `${each.source} at ${node.id}`,
    })),
  );
  const reserved = "The others leave room for what it may still draw.";
  return [
    overloadAlert(network, shown),
    silent.length && [
      "bad",
      `No answer from ${names(silent)}.`,
      status?.state === "degraded" && reserved,
    ],
    apart.length && ["bad", `Cut off from the others: ${names(apart)}.`],
    shortAlert(network),
    ...stale.map(meterAlert),
    fallen.length && [
      "bad",
      `No plan for now at ${names(fallen)}.`,
      "Devices there keep to their safe power.",
    ],
    cut > 0 &&
      !stale.length && [
        "warn",
        `${amountOf(cut, grid.unit)} is cut from the plan to protect a limit.`,
      ],
    ...problems.slice(0, MAX_PROBLEMS).map(problemAlert),
    problems.length > MAX_PROBLEMS && [
      "warn",
      `${problems.length - MAX_PROBLEMS} more faults.`,
      "The rows below mark them.",
    ],
    status && !(silent.length && status.state === "degraded") && stateAlert(status),
  ];
}

// The devices' rows in the agents' order, with a bare one for an agent whose plan is not known.
function stayRows({ nodes, rows = [] }) {
  const byAgent = new Map(nodes.map((node) => [node.id, []]));
  for (const row of rows) byAgent.get(row.agent)?.push(row);
  return nodes.flatMap(({ id, url, state, problems = [] }) => {
    const own = byAgent.get(id);
    const [fault] = deviceProblems(problems).map(problemAlert);
    const trouble =
      (state === "unreachable" && ["bad", "✕ no answer"]) ||
      (state === "left" && ["faint", "□ left"]) ||
      (fault && [fault[0], fault[0] === "bad" ? "✕ offline" : "▲ has a fault"]);
    return (own.length ? own : trouble ? [{ agent: id }] : []).map((row) => ({
      ...row,
      url,
      trouble,
    }));
  });
}

function showSite(network) {
  const { grid, status, hidden } = network;
  const shown = grid.price.length ? limitsShown(network.limits, grid.now) : [];
  alerts.show(siteAlerts(network, shown));
  const locked =
    !network.limits.length && hidden.length && "The totals are private. See watch --tokens.";
  if (status && (shown.length || locked)) limits.draw(shown, grid, locked);
  else limits.hidden = true;
  const charts = grid.price.length > 1 ? limitCharts(network.limits, grid) : [];
  if (charts.length) wires.show("The planned total against each.");
  else wires.hidden = true;
  wireCharts.show(charts);
  stays.draw(stayRows(network), grid);
}

function showSummary(network) {
  const { status, nodes, links } = network;
  const watched = nodes.filter((node) => node.url);
  const gone = watched.filter((node) => node.state === "unreachable");
  const answering = watched.filter((node) => node.round != null).length;
  const up = links.filter((link) => link.state === "up").length;
  const state = overallState(network);
  title = network.name || title;
  head.show(title, state, ["the whole network", status?.algorithm]);
  fill(
    cards,
    card({
      question: "Agents answering",
      value: `${answering} of ${watched.length}`,
      note: status && `${status.members} of ${status.expected_members} plan together`,
      alarming: gone.length > 0,
    }),
    card({
      question: "Links up",
      value: `${up} of ${links.length}`,
      alarming: links.some((link) => link.state === "down"),
    }),
    ...(status ? progressCards(status, network.plan) : []),
  );
}

function showGraph(network) {
  const grouped =
    "Agents are grouped in order, and one line stands for all links between two groups.";
  graph.show(`${network.groups.length ? grouped : ""} Pick an agent to find it in the table.`);
  graphChart.draw(() => networkFigure(network));
  if (clickable) return;
  clickable = true;
  graphChart.plot.on("plotly_click", ({ points }) => {
    nodeRows.find(points[0].customdata);
    nodeList.scrollIntoView({ block: "nearest", behavior: "smooth" });
  });
}

function showPlan({ grid, status, nodes, plan, planned, hidden, values: agreed }) {
  const remarks = hidden.map(
    ([cause, count]) => `Cannot read the plan of ${counted(count, "agent")}: ${cause}.`,
  );
  if (hidden.some(([cause]) => cause.includes("token"))) remarks.push("See watch --tokens.");
  if (plan && planned < nodes.length) {
    remarks.unshift(`It holds the plans of only ${planned} of the ${nodes.length} agents.`);
  }
  if (!plan && !remarks.length)
    remarks.push(status ? whyNoPlan(status.state) : "No agent answers.");
  if (plan) plan.time.now = grid.now;
  schedule.draw(plan, remarks.join(" "));
  price.draw(plan);
  schedule.hidden = Boolean(agreed);
  if (agreed) values.draw([["all", agreed]]);
}

function nodeRow(node, status) {
  const name = node.url ? el("a", { href: node.url }, node.id) : node.id;
  const news = node.note !== status?.reason && node.note; // an alert shows that reason
  return [name, badge(node.state), node.epoch, node.round, news];
}

async function refresh() {
  const network = await get("network");
  showSummary(network);
  showSite(network);
  showPlan(network);
  showGraph(network);
  convergence.draw(network.trace, network.status?.tolerance ?? 1e-4);
  nodeList.show("Those that need attention come first. A name leads to the agent's own page.");
  const ordered = byState(network.nodes).flatMap(([, those]) => those);
  nodeRows.show(ordered.map((node) => nodeRow(node, network.status)));
}

keepFresh("the watcher", refresh, () => head.show(title, "unreachable", []));

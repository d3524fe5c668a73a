// The view of the whole network. It draws what snapshot.py sends.

const head = heading();
const reason = banner();
const cards = box("cards");
const graphChart = chart("graph");
const graph = panel("Network", graphChart);
const schedule = schedulePanel("Schedule");
const price = pricePanel();
const values = valuesPanel();
const convergence = convergencePanel();
const nodeRows = table(["agent", "state", "#epoch", "#round", "note"], 8);
const nodeList = panel("Agents", nodeRows);
const beside = box("column", schedule, price, values);
const below = box("row", nodeList);
main.append(head, reason, cards, box("row", graph, beside), below);

let title = "network";
let clickable = false;

// The state of the largest group, except that a good one is "degraded" if a node is unreachable.
function overallState({ status, nodes }) {
  if (!status) return nodes.some((node) => node.state === "unread") ? "unread" : "unreachable";
  const missing = nodes.some((node) => node.state === "unreachable");
  return missing && ["converged", "feasible"].includes(status.state) ? "degraded" : status.state;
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
  const names = gone
    .slice(0, 5)
    .map((node) => node.id)
    .join(", ");
  const more = gone.length > 5 ? ` and ${gone.length - 5} more` : "";
  const causes = [gone.length && `No answer from ${names}${more}.`, sentence(status?.reason)];
  reason.show(causes.filter(Boolean).join(" "), gone.length ? "bad" : lookOf(state).tone);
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

function showPlan({ status, nodes, plan, planned, hidden, values: agreed }) {
  const remarks = hidden.map(
    ([cause, count]) => `Cannot read the plan of ${counted(count, "agent")}: ${cause}.`,
  );
  if (hidden.some(([cause]) => cause.includes("token"))) remarks.push("See watch --tokens.");
  if (plan && planned < nodes.length) {
    remarks.unshift(`It holds the plans of only ${planned} of the ${nodes.length} agents.`);
  }
  if (!plan && !remarks.length)
    remarks.push(status ? whyNoPlan(status.state) : "No agent answers.");
  schedule.draw(plan, remarks.join(" "));
  price.draw(plan);
  schedule.hidden = Boolean(agreed);
  if (agreed) values.draw([["all", agreed]]);
}

function nodeRow(node, status) {
  const name = node.url ? el("a", { href: node.url }, node.id) : node.id;
  const news = node.note !== status?.reason && node.note; // the banner shows that reason
  return [name, badge(node.state), node.epoch, node.round, news];
}

async function refresh() {
  const network = await get("network");
  showSummary(network);
  showPlan(network);
  showGraph(network);
  // Until there is a plan, the convergence chart takes the schedule's place.
  const home = network.plan ? below : beside;
  if (convergence.parentNode !== home) home.prepend(convergence);
  convergence.draw(network.trace, network.status?.tolerance ?? 1e-4);
  nodeList.show("Those that need attention come first. A name leads to the agent's own page.");
  const ordered = byState(network.nodes).flatMap(([, those]) => those);
  nodeRows.show(ordered.map((node) => nodeRow(node, network.status)));
}

keepFresh("the watcher", refresh, () => head.show(title, "unreachable", []));

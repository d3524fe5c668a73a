// What is wrong, in plain words, at the top of a page. An alert is [tone, headline, detail].

function alertList() {
  const element = Object.assign(box("alerts"), { role: "status" });
  const shown = ([tone, headline, detail]) =>
    el("p", { className: `banner ${tone}` }, el("strong", {}, headline), detail && ` ${detail}`);
  element.show = (alerts) => fill(element, ...alerts.filter(Boolean).map(shown));
  return element;
}

const placeName = (place) => (place === "grid" ? "connection" : place.replace(".", " "));

function meterAlert({ meter, age }) {
  const last =
    age == null ? "It has given no reading yet." : `Its last reading is ${duration(age)} old.`;
  const headline = `The meter of the ${placeName(meter)} is silent.`;
  return ["bad", headline, `${last} Devices under it keep to their safe power until it is heard.`];
}

// The alert about a stale meter says more than its entry among the problems.
const deviceProblems = (problems) => problems.filter((each) => each.kind !== "stale");

function problemAlert({ source, kind, problem }) {
  if (kind === "offline") return ["bad", sentence(`${source} is offline`), sentence(problem)];
  return ["warn", sentence(source).replace(/\.$/, ":"), `${problem}.`];
}

// For a state that the other alerts do not explain.
function stateAlert({ state, reason, best_effort: bestEffort, members, expected_members: all }) {
  if (bestEffort && state === "infeasible") return null;
  const headline = {
    connecting: "It is waiting to meet the other agents.",
    degraded:
      members < all ? "The plan is made without some of the agents." : "Planning is held up.",
    infeasible: "No plan can meet every need.",
    "not-converged": "The agents have not agreed on the best plan.",
  }[state];
  if (headline) return [lookOf(state).tone, headline, sentence(reason)];
  return reason && ["warn", sentence(reason)];
}

const BEST_EFFORT = "Not every need can be met, so this plan is a best effort.";

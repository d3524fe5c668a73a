// Keeping a page fresh, and saying so when its source has gone.

const REFRESH_MS = 1000;
const PATIENCE_MS = 10000;

class NoReply extends Error {}

async function get(route, headers = {}) {
  try {
    const signal = AbortSignal.timeout(PATIENCE_MS);
    const reply = await fetch(route, { headers, signal, cache: "no-store" });
    if (!reply.ok) throw Object.assign(new NoReply(), { status: reply.status });
    return await reply.json();
  } catch (error) {
    throw error instanceof NoReply ? error : new NoReply();
  }
}

// Calls `refresh` for as long as the page is open. `onLost` runs each time it gets no reply.
function keepFresh(source, refresh, onLost) {
  const alarm = banner();
  main.prepend(alarm);
  let lastHeard;
  async function turn() {
    try {
      if (document.hidden && lastHeard) return;
      await refresh();
      lastHeard = new Date();
      main.classList.remove("lost");
      alarm.show("");
    } catch (error) {
      if (!(error instanceof NoReply)) throw error;
      const since = lastHeard
        ? ` This is how things stood at ${lastHeard.toLocaleTimeString()}.`
        : "";
      main.classList.add("lost");
      alarm.show(`Lost contact with ${source}; still trying.${since}`, "bad");
      onLost();
    } finally {
      setTimeout(turn, REFRESH_MS);
    }
  }
  turn();
}

function progressCards(status, plan) {
  const single = plan && hasOnePrice(plan);
  const target = `tolerance ${tiny(status.tolerance)}`;
  return [
    card({ question: "Round", value: String(status.round), note: `of epoch ${status.epoch}` }),
    card({ question: "Gap", value: tiny(status.gap), note: target }),
    card({ question: "Violation", value: tiny(status.violation), note: target }),
    single && card({ question: "Price", value: figure(plan.price[0]), note: `per ${plan.unit}h` }),
  ];
}

function whyNoPlan(state) {
  if (state === "infeasible") return "No plan can keep all the limits.";
  return state === "not-converged" ? "No plan was agreed." : "No plan has been agreed yet.";
}

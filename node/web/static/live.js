// Keeping a page fresh, and saying so when its source has gone.

const REFRESH_MS = 1000;
const PATIENCE_MS = 10000;

class NoReply extends Error {}

// A refusal has its `status`, and the node's words as its message.
async function ask(route, token, options = {}) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const reply = await fetch(route, { headers, signal, cache: "no-store", ...options }).catch(
    noReply,
  );
  if (reply.ok) return reply;
  const { error } = await reply.json().catch(() => ({}));
  throw Object.assign(new NoReply(error ?? `it answered ${reply.status}`), {
    status: reply.status,
  });
}

function noReply() {
  throw new NoReply("there was no answer, so it may not have been taken");
}

const get = async (route, token) => (await ask(route, token)).json().catch(noReply);
const send = (method, route, token, body) =>
  ask(route, token, { method, body: JSON.stringify(body) });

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
    status.plan_age != null &&
      card({
        question: "Plan agreed",
        value: `${duration(status.plan_age)} ago`,
        note: status.replan_seconds != null && `in ${duration(status.replan_seconds)}`,
      }),
    single &&
      card({
        question: "Price",
        value: (Math.abs(plan.price[0]) < 1 ? figure : money)(plan.price[0]),
        note: `per ${plan.unit}h`,
      }),
  ];
}

function whyNoPlan(state) {
  if (state === "infeasible") return "No plan can keep all the limits.";
  return state === "not-converged" ? "No plan was agreed." : "No plan has been agreed yet.";
}

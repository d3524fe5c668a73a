// What each device is to do, and the forms that change it. It draws what outlook.py sends.

// The token lives as long as the tab, and goes nowhere but to this node.
const owner = { token: sessionStorage.getItem("token"), now: null };

function fact(question, { value, note: words, met = true }) {
  const shown = el("p", { className: `value ${met ? "" : "bad"}` }, value);
  return box("", el("h3", {}, question), shown, words && note(words));
}

function devicePanel(number, { label: title, fields }) {
  const facts = box("facts");
  const controls = fields.length ? deviceForm(number, fields) : null;
  const element = panel(title, facts, controls);
  element.classList.add("owner");
  element.draw = (device, remark) => {
    element.show(remark);
    fill(
      facts,
      device.now && fact(owner.now ? "Now" : "First", device.now),
      device.next && fact("Next", device.next),
      device.goal && fact(device.goal.met ? "✓ Goal" : "✕ Goal", device.goal),
      device.cost && fact(device.cost.question, device.cost),
    );
    controls?.draw(device);
  };
  return element;
}

function deviceForm(number, specs) {
  const fields = specs.map(({ key, label, type }) =>
    Object.assign(field(label, type === "number" ? numberInput() : el("input", { type })), { key }),
  );
  const hurry = button("", { hidden: true });
  const save = button("Save", { type: "submit", className: "primary" });
  const change = (keys) => send("PATCH", "agent", owner.token, { device: number, ...keys });
  const element = form(submit, box("fields", ...fields), save, hurry);
  let hurried = false;

  function submit() {
    const edited = fields.filter((each) => each.edited);
    const faulty = edited.find(faultOf);
    if (faulty) return faulty.refuse(faultOf(faulty));
    const named = (error) => edited.find((each) => error.message.includes(`${each.key}:`));
    element.attempt(
      async () => {
        if (!edited.length) return "Nothing has changed.";
        await change(Object.fromEntries(edited.map((each) => [each.key, valueOf(each.input)])));
        for (const each of edited) Object.assign(each, { edited: false }).refuse("");
        return "Saved.";
      },
      (error) => error.status === 422 && (named(error) ?? edited[0]),
    );
  }

  hurry.onclick = () =>
    element.attempt(async () => {
      await change({ charge_now: !hurried });
      showHurry(!hurried);
      return hurried
        ? "It charges as soon as the site allows."
        : "It charges when that is cheapest.";
    });

  function showHurry(value) {
    hurry.hidden = (hurried = value) == null;
    fill(hurry, hurried ? "Charge when cheapest" : "Charge now");
  }

  element.draw = (device) => {
    element.hidden = !owner.token;
    fields.forEach((each, k) => each.offer(device.fields[k].value));
    showHurry(device.charge_now);
  };
  return element;
}

function faultOf({ key, input }) {
  if (input.type === "number") return amountFault(input, key !== "energy");
  if (input.validity.badInput) return "Give both a date and a time.";
  return input.value && owner.now && input.value <= owner.now ? "That time has passed." : "";
}

// An empty field restores the default.
function valueOf({ type, value }) {
  if (!value) return null;
  return type === "number" ? Number(value) : `${value.slice(0, 16)}:00`;
}

// One panel for each device. They are made anew only if the devices are other ones.
function ownerPanels() {
  const element = box("column");
  let shape;
  element.draw = (outlook, remark) => {
    const devices = outlook?.devices ?? [];
    const wanted = JSON.stringify(
      devices.map((each) => [each.label, each.fields.map((f) => f.label)]),
    );
    if (shape !== wanted)
      element.replaceChildren(...devices.map((each, k) => devicePanel(k + 1, each)));
    [shape, owner.now, element.hidden] = [wanted, outlook?.now, !devices.length];
    devices.forEach((device, k) => element.children[k].draw(device, remark));
  };
  return element;
}

// Taking the token, and with it leaving and joining.
function accessPanel() {
  const given = field("Token", tokenInput());
  const unlock = button(DATA.public ? "Unlock" : "Show the plan", {
    type: "submit",
    className: "primary",
  });
  const tokenForm = form(submit, given, unlock);
  const [move, lock] = [button(""), button("Forget the token")];
  const memberForm = form(() => {}, move, lock);
  const element = panel("Access", tokenForm, memberForm);
  let away = false;

  function submit() {
    const token = given.input.value.trim();
    if (!isToken(token)) return given.refuse("That token was refused.");
    const check = async () => {
      await get("agent", token);
      sessionStorage.setItem("token", (owner.token = token));
      given.input.value = "";
    };
    tokenForm.attempt(check, () => given);
  }

  lock.onclick = forgetToken;
  move.onclick = () =>
    memberForm.attempt(async () => {
      const joining = away;
      await send("POST", joining ? "join" : "leave", owner.token);
      return joining
        ? "It takes part again."
        : "It hands its share to the others, and draws nothing.";
    });

  element.draw = (status, outlook) => {
    [tokenForm.hidden, memberForm.hidden] = [Boolean(owner.token), !owner.token];
    away = status.left || outlook?.leaving;
    move.hidden = !outlook?.can_leave;
    fill(move, away ? "Join the network" : "Leave the network");
    const locked = DATA.public ? "To make changes, give" : "The plan is private: give";
    element.show(owner.token ? "" : `${locked} this node's token.`);
  };
  return element;
}

function forgetToken() {
  owner.token = null;
  sessionStorage.removeItem("token");
}

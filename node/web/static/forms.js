// Forms that keep what is being typed while the page refreshes around them.

let fieldCount = 0;

// A labelled input, with its refusal below it.
function field(label, input) {
  input.id = `field-${++fieldCount}`;
  const refusal = el("p", { className: "refusal", id: `${input.id}-refusal`, role: "alert" });
  input.setAttribute("aria-describedby", refusal.id);
  const element = box("field", el("label", { htmlFor: input.id }, label), input, refusal);
  element.refuse = (words) => {
    input.ariaInvalid = String(Boolean(words));
    fill(refusal, words);
    if (words) input.focus();
  };
  // A value from the node does not replace one that is being typed.
  element.offer = (value) => {
    if (!element.edited && document.activeElement !== input) input.value = value;
  };
  input.oninput = () => {
    element.edited = true;
    element.refuse("");
  };
  return Object.assign(element, { input, edited: false });
}

const numberInput = () => el("input", { type: "number", step: "any", inputMode: "decimal" });
const tokenInput = () => el("input", { type: "password", autocomplete: "off" });
const isToken = (text) => /^[ -~]+$/.test(text); // a header must be printable ASCII
const button = (text, more = {}) => el("button", { type: "button", ...more }, text);

// Why a number field cannot be sent, if it cannot.
function amountFault({ value, validity }, mayBeEmpty = false) {
  if (validity.badInput || !(value || mayBeEmpty)) return "Give a number.";
  return Number(value) < 0 ? "It cannot be below 0." : "";
}

// A form whose `attempt` runs one action at a time, and shows how that went.
function form(submit, ...content) {
  const outcome = Object.assign(note(""), { role: "status" });
  const element = el("form", { noValidate: true }, ...content, outcome);
  let busy = false;
  // `blame` gives the field for a refusal, if there is one.
  element.attempt = async (action, blame = () => null) => {
    if (busy) return;
    busy = true;
    outcome.className = "note";
    fill(outcome);
    try {
      fill(outcome, await action());
    } catch (error) {
      if (!(error instanceof NoReply)) throw error;
      const words = error.status === 401 ? "That token was refused." : refusalWords(error.message);
      const blamed = blame(error);
      if (blamed) return blamed.refuse(words);
      outcome.className = "refusal";
      fill(outcome, words);
    } finally {
      busy = false;
    }
  };
  element.onsubmit = (event) => {
    event.preventDefault();
    submit();
  };
  element.addEventListener("input", () => fill(outcome));
  return element;
}

// The field is beside it, so the key in front is left out.
const refusalWords = (message) =>
  sentence(message.replace(/^(device \d+ \(.*?\): )?([\w.]+: )?/, ""));

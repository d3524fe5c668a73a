// Building blocks of every page. Text only ever enters the document as text nodes.

const DATA = JSON.parse(document.getElementById("data").textContent);
const main = document.querySelector("main");

// In the order in which they need attention: a tone of style.css, a sign, and a marker for graphs.
const STATES = new Map([
  ["unreachable", ["bad", "✕", "x"]],
  ["infeasible", ["bad", "■", "square"]],
  ["not-converged", ["bad", "▼", "triangle-down"]],
  ["degraded", ["warn", "▲", "triangle-up"]],
  ["connecting", ["busy", "◇", "diamond-open"]],
  ["running", ["busy", "◆", "diamond"]],
  ["left", ["faint", "□", "square-open"]],
  ["unread", ["faint", "○", "circle-open"]],
  ["not-watched", ["faint", "○", "circle-open"]],
  ["feasible", ["good", "◉", "circle-dot"]],
  ["converged", ["good", "●", "circle"]],
]);

function lookOf(state) {
  const [tone, sign, marker] = STATES.get(state) ?? STATES.get("unread");
  return { tone, sign, marker, words: state.replace("-", " ") };
}

function el(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.filter((child) => child || child === 0));
  return element;
}

const box = (className, ...children) => el("div", { className }, ...children);
const note = (text) => el("p", { className: "note" }, text);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const sentence = (text) => text && `${text[0].toUpperCase()}${text.slice(1)}.`;
const figure = (value) => value.toLocaleString("en", { maximumSignificantDigits: 4 });
const rough = (value) =>
  value.toLocaleString("en", { maximumSignificantDigits: value < 1000 ? 3 : 6 });
const cents = { minimumFractionDigits: 2, maximumFractionDigits: 2, signDisplay: "negative" };
const money = (value) => value.toLocaleString("en", cents);
const tiny = (value) => (value == null ? "–" : value ? value.toExponential(1) : "0");
const largest = (values) => values.reduce((most, value) => Math.max(most, value), -Infinity);

const MAX_LISTED = 5;

function listed(names, most = MAX_LISTED) {
  const more = names.length > most ? [`${names.length - most} more`] : [];
  return new Intl.ListFormat("en-GB").format([...names.slice(0, most), ...more]);
}

// Leaves an unchanged element alone, so that a selection or a click in it survives a refresh.
// In a changed one, the keyboard's focus goes back to the same link or button.
function fill(element, ...children) {
  const fresh = el("div", {}, ...children);
  if (fresh.innerHTML === element.innerHTML) return;
  const controls = () => [...element.querySelectorAll("a, button")];
  const twins = (one) => controls().filter((each) => each.textContent === one.textContent);
  const focused = controls().find((each) => each === document.activeElement);
  const place = focused && twins(focused).indexOf(focused);
  element.replaceChildren(...fresh.childNodes);
  if (focused) twins(focused)[place]?.focus({ preventScroll: true });
}

function badge(state) {
  const { tone, sign, words } = lookOf(state);
  return el("span", { className: `state ${tone}` }, `${sign} ${words}`);
}

function heading() {
  const element = el("header");
  element.show = (title, state, facts) => {
    document.title = `${title}: ${lookOf(state).words} · peerwatt`;
    fill(element, el("h1", {}, title), badge(state), note(facts.filter(Boolean).join(" · ")));
  };
  return element;
}

function banner() {
  const element = el("p", { hidden: true, role: "status" });
  element.show = (text, tone) => {
    Object.assign(element, { hidden: !text, className: `banner ${tone}` });
    fill(element, text);
  };
  return element;
}

function card({ question, value, note: words, alarming }) {
  const shown = el("p", { className: `value ${alarming ? "bad" : ""}` }, value);
  return box("card", el("h2", {}, question), shown, words && note(words));
}

// A titled section, hidden until `show` gives it its note.
function panel(title, ...content) {
  const words = note("");
  const element = el("section", { className: "panel", hidden: true });
  element.append(el("h2", {}, title), words, ...content.filter(Boolean));
  element.dataset.title = title;
  element.show = (text = "") => {
    element.hidden = false;
    fill(words, text);
  };
  return element;
}

const MAX_UNSEARCHED = 12;

// Shows a `page` of items at a time, with a search box once there are many.
// `render` gets those to show; `textOf` gives an item's searchable text.
function pager(page, textOf, render, ...content) {
  let items = [];
  let count = page;
  const search = el("input", { type: "search", placeholder: "Find…", ariaLabel: "Find" });
  const more = el("button", { type: "button" });
  const nothing = note("Nothing matches.");
  const element = box("", search, ...content, nothing, more);
  element.show = (given = items) => {
    items = given;
    const wanted = search.value.toLowerCase();
    const found = items.filter((item) => textOf(item).toLowerCase().includes(wanted));
    search.hidden = items.length <= Math.min(page, MAX_UNSEARCHED) && !wanted;
    nothing.hidden = found.length > 0 || !wanted;
    more.hidden = found.length <= count;
    more.textContent = `Show more (${found.length - count} left)`;
    render(found.slice(0, count));
  };
  element.find = (text) => {
    search.value = text;
    count = page;
    element.show();
  };
  search.oninput = () => element.find(search.value);
  more.onclick = () => {
    count *= 3;
    element.show();
  };
  return element;
}

// A "#" in front of a header marks a column of numbers. A cell is text or an element.
// A table that is too wide for its place shows each row as a block, with a label on each cell.
function table(header, page = 12) {
  const names = header.map((name) => name.replace(/^#/, ""));
  const cell = (tag, content, k) => {
    const copy = content instanceof Node ? content.cloneNode(true) : content;
    const made = el(tag, { className: header[k].startsWith("#") ? "number" : "" }, copy);
    made.dataset.label = names[k];
    return made;
  };
  const row = (tag, cells) => el("tr", {}, ...cells.map((content, k) => cell(tag, content, k)));
  const body = el("tbody");
  const frame = box("table", el("table", {}, el("thead", {}, row("th", names)), body));
  const fit = () => {
    frame.classList.remove("stacked");
    frame.classList.toggle("stacked", frame.scrollWidth > frame.clientWidth);
  };
  new ResizeObserver(() => requestAnimationFrame(fit)).observe(frame);
  const render = (rows) => {
    fill(body, ...rows.map((cells) => row("td", cells)));
    fit();
  };
  return pager(
    page,
    (cells) => cells.map((each) => each?.textContent ?? each).join(" "),
    render,
    frame,
  );
}

// The variables of a problem that is not about energy. `show` takes [owner, {name: value}] pairs.
function valuesPanel() {
  const rows = table(["agent", "variable", "value"]);
  const element = panel("Variables", rows);
  const worded = (value) =>
    [value]
      .flat(Infinity)
      .map((each) => figure(Number(each)))
      .join(", ");
  element.draw = (owners) => {
    const cells = owners.flatMap(([owner, values]) =>
      Object.entries(values).map(([name, value]) => [owner, name, worded(value)]),
    );
    if (cells.length) element.show();
    rows.show(cells);
  };
  return element;
}

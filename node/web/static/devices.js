// One small chart per device: its power, with its charge, temperature or other state.

const NOT_STATES = ["power", "cycling"];

function statesOf(device, slots) {
  return Object.entries(device).filter(
    ([key, values]) =>
      !NOT_STATES.includes(key) && Array.isArray(values) && values.length === slots,
  );
}

function stateLabel(key, unit) {
  if (key === "temperature") return "temperature (°)";
  return ["charge", "delivered"].includes(key) ? `${key} (${unit}h)` : key;
}

function deviceFigure(device, { time: horizon, unit }) {
  const time = timeline(horizon);
  const states = statesOf(device, horizon.slots);
  const traces = [bars(time, `power (${unit})`, tidy(device.power), colour("blue"))];
  const dashes = ["solid", "dash", "dot"];
  states.forEach(([key, values], k) => {
    const line = { color: colour("orange"), dash: dashes[k % dashes.length], width: 2 };
    const name = stateLabel(key, unit);
    const y = [key === "delivered" ? 0 : null, ...tidy(values)]; // each is at its slot's end
    traces.push({ name, x: time.edges, y, yaxis: "y2", mode: "lines", line });
  });
  const tinted = (text, tone) => ({
    title: { text: literal(text), font: { color: colour(tone) } },
  });
  const layout = {
    showlegend: states.length > 1,
    xaxis: { ...time.axis, ...(horizon.start && { title: undefined }) },
    yaxis: tinted(`power (${unit})`, "blue"),
  };
  if (states.length) {
    const label = states.map(([key]) => stateLabel(key, unit)).join(", ");
    layout.yaxis2 = { ...tinted(label, "warn"), overlaying: "y", side: "right", tickmode: "auto" };
    Object.assign(layout.yaxis2, { showgrid: false, zeroline: false });
    if (label.endsWith("h)")) layout.yaxis2.rangemode = layout.yaxis.rangemode = "tozero";
  }
  return [traces, layout];
}

// Small charts side by side. `show` takes items of {title, remark, figure}.
function multiples() {
  const grid = box("multiples");
  const render = (items) => {
    while (grid.children.length > items.length) {
      Plotly.purge(grid.lastChild.lastChild.plot);
      grid.lastChild.remove();
    }
    while (grid.children.length < items.length) grid.append(box("", el("h3"), chart("small")));
    items.forEach(({ title, remark, figure }, k) => {
      const [label, plot] = grid.children[k].children;
      fill(label, `${title} `, el("span", { className: "note" }, remark));
      plot.draw(figure);
    });
  };
  return pager(9, ({ title, remark }) => `${title} ${remark}`, render, grid);
}

// `draw` takes [label, device] pairs.
function devicesPanel() {
  const charts = multiples();
  const element = panel("Devices", charts);
  element.draw = (devices, plan) => {
    if (!devices.length || plan.time.slots === 1) return void (element.hidden = true);
    element.show();
    const item = ([title, device]) => {
      const short = device.shortfall && `${figure(device.shortfall)} ${plan.unit}h short`;
      const named = title.split(/[\s:]+/).includes(device.model);
      const remark = [!named && device.model, short].filter(Boolean).join(", ");
      return { title, remark, figure: () => deviceFigure(device, plan) };
    };
    charts.show(devices.map(item));
  };
  return element;
}

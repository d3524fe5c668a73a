// Gap and violation by round.

const ERROR_FLOOR = 1e-4; // times the tolerance; the lowest value drawn, as a log axis has no 0

function convergencePanel() {
  const plot = chart();
  const element = panel("Convergence", plot);
  element.draw = (trace, tolerance) => {
    plot.hidden = !trace.round.length;
    if (plot.hidden) return element.show("The agents check their progress every few rounds.");
    const floor = tolerance * ERROR_FLOOR;
    const floored = [...trace.gap, ...trace.violation].some((v) => v != null && v < floor);
    element.show(
      "The gap bounds the distance to the optimum; the violation is how far a shared limit is " +
        `missed. ${floored ? `Values below ${floor.toExponential(0)} are drawn there.` : ""}`,
    );
    const curve = (name, tone, symbol) => ({
      name,
      x: trace.round,
      y: trace[name].map((value) => (value == null ? null : Math.max(value, floor))),
      mode: trace.round.length < 40 ? "lines+markers" : "lines",
      connectgaps: true,
      line: { color: colour(tone) },
      marker: { symbol },
    });
    const target = { name: "tolerance", x: [0, trace.round.at(-1)], y: [tolerance, tolerance] };
    const dashed = { color: colour("faint"), dash: "dash", width: 1 };
    plot.draw(() => [
      [
        curve("gap", "blue", "circle"),
        curve("violation", "orange", "square"),
        { ...target, mode: "lines", line: dashed, hoverinfo: "skip" },
      ],
      {
        xaxis: titled("round", { rangemode: "tozero" }),
        yaxis: titled("relative error", {
          type: "log",
          exponentformat: "power",
          minorloglabels: "none",
          hoverformat: ".1e",
        }),
      },
    ]);
  };
  return element;
}

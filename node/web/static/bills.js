// Today's energy and bill, and any day's as a file.

const BILLS_EVERY_MS = 10000;
const MEASURED = {
  yes: "All of it was measured.",
  partly: "Some of it was measured, and the rest is as planned.",
  no: "As planned: nothing was measured.",
};

function billPanel(name) {
  const facts = box("facts");
  const day = field("Day", el("select"));
  const fetching = form(download, day, button("Download CSV", { type: "submit" }));
  const element = panel("Bill", facts, fetching);
  let readAt = -Infinity;

  // A plain link could not carry the token.
  function download() {
    fetching.attempt(async () => {
      const reply = await ask(`bills/${day.input.value}.csv`, owner.token);
      const href = URL.createObjectURL(await reply.blob());
      el("a", { href, download: `${name}-${day.input.value}.csv` }).click();
      setTimeout(() => URL.revokeObjectURL(href), PATIENCE_MS);
    });
  }

  element.refresh = async (grid) => {
    if (!(owner.token && grid.rolling)) return void ([element.hidden, readAt] = [true, -Infinity]);
    if (performance.now() - readAt < BILLS_EVERY_MS) return;
    const bills = await getOwn("bills");
    readAt = performance.now();
    if (!bills) return;
    const { energy, bill, measured } = bills.today;
    const amount = `${rough(Math.abs(Number(energy.toFixed(3))))} ${grid.unit}h`;
    element.show();
    fill(
      facts,
      fact(energy < 0 ? "Supplied today" : "Drawn today", {
        value: amount,
        note: MEASURED[measured],
      }),
      fact(bill < 0 ? "Earned today" : "Cost today", { value: money(Math.abs(bill)) }),
    );
    fill(day.input, ...bills.days.toReversed().map((each) => el("option", {}, each)));
  };
  return element;
}

// A route that takes the token. Null if it refuses.
async function getOwn(route) {
  try {
    return await get(route, owner.token);
  } catch (error) {
    if (!error.status) throw error;
    if (error.status === 401) forgetToken();
    return null;
  }
}

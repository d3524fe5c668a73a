// Times, on the scenario's own clock whatever the browser's. A `slot` may be a fraction.

const DAY = 1440; // minutes
const ROUND_MINUTES = [1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 720, DAY, 2 * DAY, 7 * DAY];
const NOW_STEPS = 500; // the line at the present moves in so many steps, as each redraws a chart
const dayFormat = new Intl.DateTimeFormat("en-GB", {
  timeZone: "UTC",
  day: "numeric",
  month: "short",
});

function duration(seconds) {
  if (seconds < 120) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

// Such as "2:40", with seconds only if there are any.
function elapsed(minutes) {
  const seconds = Math.round(60 * minutes);
  const parts = [Math.floor(seconds / 60) % 60, ...(seconds % 60 ? [seconds % 60] : [])];
  return [Math.floor(seconds / 3600), ...parts.map((part) => String(part).padStart(2, "0"))].join(
    ":",
  );
}

// What `timeline` takes, from the reply of /grid or /schedule.
const slotsOf = (reply) => ({ ...reply, start: reply.times?.[0], slots: reply.price.length });

// The slots' edges, an axis for them, and the words for any time along it.
function timeline({ start, minutes, slots, timezone, now }) {
  const clock = start ? wallClock(start, minutes, timezone) : stopwatch(minutes);
  const edges = Array.from({ length: slots + 1 }, (_, slot) => clock.at(slot));
  const time = { ...clock, edges, slots };
  time.now = now == null ? null : (Math.round((now / slots) * NOW_STEPS) / NOW_STEPS) * slots;
  time.ticks = (most, range) => {
    const [from, to] = range ? range.map(clock.slotOf) : [0, slots];
    const inView = [...edges.keys()].filter((slot) => from - 1e-6 <= slot && slot <= to + 1e-6);
    const picked = roundEdges(inView, clock, most);
    return picked.map((slot, k) => ({ slot, label: clock.label(slot, picked[k - 1]) }));
  };
  time.axis = {
    ...clock.axis(edges),
    range: [edges[0], edges[slots]],
    tickangle: 0,
    timeline: time,
  };
  return time;
}

// Ticks fall on the slots' edges: those at round times, or failing that every so many.
function roundEdges(edges, clock, most) {
  const minutes = edges.map(clock.minuteOf);
  for (const step of ROUND_MINUTES) {
    const round = edges.filter((_, k) => minutes[k] % step === 0);
    if (round.length > 1 && round.length <= most) return round;
  }
  return edges.filter((_, k) => k % Math.ceil(edges.length / most) === 0);
}

// For a horizon with no start.
function stopwatch(minutes) {
  const label = (slot) => [elapsed(slot * minutes)];
  const alias = (hours, slot) => [String(Number(hours.toFixed(4))), label(slot)[0]];
  return {
    width: minutes / 60,
    at: (slot) => (slot * minutes) / 60,
    slotOf: (hours) => (hours * 60) / minutes,
    minuteOf: (slot) => Math.round(slot * minutes * 60) / 60,
    label,
    axis: (edges) =>
      titled("time from the start (h:mm)", {
        hoverformat: ".4~f",
        labelalias: Object.fromEntries(edges.map(alias)),
      }),
  };
}

// The axis runs in elapsed time. Where the clocks change along it, the labels follow them.
function wallClock(start, minutes, timeZone) {
  const [, local, offset] = start.match(/^(.*?)(Z|[+-]\d\d:\d\d)?$/);
  const [first, width] = [Date.parse(`${local}Z`), minutes * 60000];
  const asUtc = (text) =>
    Date.parse(`${text.replace(" ", "T").padEnd(11, "T").replace(/T$/, "T00:00")}Z`);
  const at = (slot) => new Date(first + Math.round(slot * width)).toISOString().slice(0, 19);
  const zone = offset && timeZone && zoneFormat(timeZone);
  const wall = (slot) =>
    zone ? zone.format(Date.parse(start) + Math.round(slot * width)).replace(" ", "T") : at(slot);
  const day = (slot) => dayFormat.format(asUtc(wall(slot)));
  const name = zone ? timeZone : offset && `UTC${offset.replace(/Z|\+00:00/, "")}`;
  return {
    width,
    at,
    slotOf: (text) => (asUtc(String(text)) - first) / width,
    minuteOf: (slot) => asUtc(wall(slot)) / 60000,
    // The day is named at the first tick, and wherever it changes.
    label: (slot, before) => [
      wall(slot).slice(11, 19).replace(/:00$/, ""),
      ...(before != null && day(before) === day(slot) ? [] : [day(slot)]),
    ],
    axis: (edges) => {
      const changes = wall(edges.length - 1) !== edges.at(-1);
      const hoverformat = `%a %d %b %H:%M${changes ? " by the clock before the change" : ""}`;
      return titled(name ? `time (${name})` : "time", { type: "date", hoverformat });
    },
  };
}

const zoneFormats = new Map(); // they are slow to make

// Null for a zone that this browser lacks. The axis then names its offset.
function zoneFormat(timeZone) {
  try {
    if (!zoneFormats.has(timeZone)) {
      const options = { timeZone, dateStyle: "short", timeStyle: "medium" };
      zoneFormats.set(timeZone, new Intl.DateTimeFormat("sv", options));
    }
    return zoneFormats.get(timeZone);
  } catch {
    return null;
  }
}

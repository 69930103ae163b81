import { DAY_MS, readOffset } from "./dates.js";
import { unreadable } from "./problems.js";

/** From a wall-clock time, given as if it were UTC, to the instant; `undefined` if a clock change skips or repeats it. */
export type Zone = (wallClock: number) => number | undefined;

const DAYS_REMEMBERED = 50_000;

export function zoneNamed(name: string): Zone {
  const fixed = name === "UTC" ? 0 : readOffset(name);
  if (fixed !== undefined) return (wallClock) => wallClock - fixed;

  const offsetAt = offsetsOf(name);
  // Intl is slow, so ask it once a day.
  const daily = new Map<number, number>();
  const offsetOn = (day: number) => {
    let offset = daily.get(day);
    if (offset === undefined) {
      if (daily.size === DAYS_REMEMBERED) daily.clear();
      offset = offsetAt(day * DAY_MS);
      daily.set(day, offset);
    }
    return offset;
  };
  return (wallClock) => {
    const day = Math.floor(wallClock / DAY_MS);
    const before = offsetOn(day - 1);
    const after = offsetOn(day + 2);
    if (before === after) return wallClock - before;
    const [offset, other] = [before, after].filter((candidate) => offsetAt(wallClock - candidate) === candidate);
    return offset === undefined || other !== undefined ? undefined : wallClock - offset;
  };
}

function offsetsOf(timeZone: string): (instant: number) => number {
  let format: Intl.DateTimeFormat;
  try {
    format = new Intl.DateTimeFormat("en-US", { timeZone, timeZoneName: "longOffset" });
  } catch {
    throw unreadable(`"${timeZone}" is not a time zone. Use a name such as Europe/Paris, or an offset such as +02:00.`);
  }
  return (instant) => {
    const [, sign, hours = 0, minutes = 0, seconds = 0] =
      /GMT(\D)(\d\d):(\d\d)(?::(\d\d))?/.exec(format.format(instant)) ?? [];
    return (sign === "+" ? 1000 : -1000) * ((Number(hours) * 60 + Number(minutes)) * 60 + Number(seconds));
  };
}

// Figures as the pages and the commands show them.
import { describeLine } from "../base/serial.ts";
import type { PlcFigures } from "./plc-figures.ts";

/** A dash where there is nothing to take a share `of`. */
export function percent(ratio: number, of = 1): string {
  return of === 0 ? "–" : `${Math.round(ratio * 100)}%`;
}

export function duration(ms: number): string {
  if (ms === 0) return "–";
  return ms >= 1000 ? `${(ms / 1000).toFixed(1)} s` : `${ms.toFixed(ms < 10 ? 1 : 0)} ms`;
}

export function rate(perSecond: number): string {
  if (perSecond === 0 || perSecond >= 10) return perSecond.toFixed(0);
  return perSecond.toFixed(perSecond < 0.1 ? 3 : 1);
}

export function age(seconds: number): string {
  if (seconds >= 172_800) return `${Math.floor(seconds / 86_400)} days`;
  if (seconds >= 7200) return `${Math.floor(seconds / 3600)} h`;
  return seconds >= 120 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds)} s`;
}

/** Where an entry's clients come in, and where it leads. */
export function describeRoute(plc: Pick<PlcFigures, "listenPort" | "listenSerial" | "host" | "port">): string {
  const ports = [plc.listenPort && `:${plc.listenPort}`, plc.listenSerial?.path].filter(Boolean);
  return `${ports.join(", ")} → ${describeLine(plc)}`;
}

import { Alarm, type Clock } from "../base/clock.ts";
import { Line } from "../multiplexer/line.ts";
import type { Request } from "../multiplexer/request.ts";
import type { PlcSettings } from "../plc/settings.ts";
import type { Port } from "../server/port.ts";
import type { RunningPlc } from "./duties.ts";

/** A line on which a request has been open for so long is in trouble. The last step waits no longer for reads. */
export const SLOW_MS = 300;
const LOOK_MS = 25;

/** How long a line or a port that has left the config may take to close, if less than its own setting. */
export type Patience = (part: Line | Port) => number;

interface Stopping {
  readonly running: readonly RunningPlc[];
  readonly isDraining: boolean;
  /** Closes all but these entries. */
  keepOnly(wanted: readonly PlcSettings[], patience: Patience): void;
}

const openOn = ({ link, turns }: Line): Request[] => [
  ...link.open.flatMap(({ waiters }) => waiters),
  ...turns.waiting(),
];

/**
 * Lines in trouble are closed first, while the others go on serving, so that those are out of service only for the restart
 * itself. `gracefulShutdownTimeoutMs` is for all of it. Calls back once the last are closing.
 */
export function closeInSteps(service: Stopping, clock: Clock, onLastStep: () => void): void {
  const startedAt = clock.now();
  const endsAt =
    startedAt + Math.max(0, ...service.running.map(({ plc }) => plc.settings.connection.gracefulShutdownTimeoutMs));
  const linesOf = (running: readonly RunningPlc[]): Line[] => [...new Set(running.map(({ plc }) => plc.line))];
  const isAlone = linesOf(service.running).length <= 1;
  const look = (): void => {
    const now = clock.now();
    const oldest = new Map(
      linesOf(service.running).map((line) => [line, Math.min(...openOn(line).map(({ arrivedAt }) => arrivedAt))]),
    );
    const healthy = service.running.filter(({ plc }) => now - (oldest.get(plc.line) as number) < SLOW_MS);
    const leftMs = Math.max(0, endsAt - now);
    if (healthy.length < service.running.length)
      service.keepOnly(
        healthy.map(({ plc }) => plc.settings),
        () => leftMs,
      );
    const isBusy = service.isDraining || Math.min(...oldest.values()) <= startedAt;
    if (!isAlone && healthy.length > 0 && isBusy && leftMs > 0) {
      alarm.ringIn(Math.min(LOOK_MS, leftMs));
      return;
    }
    const onlyReads = (part: Line | Port): boolean => part instanceof Line && !openOn(part).some(({ write }) => write);
    service.keepOnly([], (part) => (!isAlone && onlyReads(part) ? Math.min(SLOW_MS, leftMs) : leftMs));
    onLastStep();
  };
  const alarm = new Alarm(clock, look);
  look();
}

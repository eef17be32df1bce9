import { unitsMatch } from "../modbus/request.ts";
import type { Line } from "../multiplexer/line.ts";
import { permitsWrite } from "../plc/access.ts";
import { ClientRequest, type Handler } from "../plc/client-request.ts";
import type { Plc } from "../plc/plc.ts";
import type { Port } from "../server/port.ts";
import type { Routes } from "../server/routes.ts";

/** Whether the config in force allows a waiting write, even if its client has left or its port is gone. */
function isStillAllowed(request: ClientRequest, line: Line, plcs: readonly Plc[], routes: Routes | undefined): boolean {
  const { entry, client, frame, unit } = request;
  const permits = (plc: Handler): boolean => permitsWrite(plc.accessOf(client), frame.pdu);
  if (!permits(entry)) return false;
  if (routes) return routes.allows(request);
  const onLine = plcs.filter((plc) => plc.line === line);
  if (onLine.some((plc) => plc === entry)) return entry.settings.units?.includes(frame.unit) ?? true;
  // Its entry is gone too, so those that now lead to its unit judge it.
  const heirs = onLine.filter(
    ({ settings: { units, unitIdMap } }) => units?.some((id) => unitsMatch(unitIdMap[id] ?? id, unit)) ?? true,
  );
  return heirs.length === 0 || heirs.some(permits);
}

/** Newest first, so that each is refused for itself and not failed for following another. */
export function stopForbiddenWrites(line: Line, plcs: readonly Plc[], ports: ReadonlyMap<string, Port>): void {
  for (const request of line.turns.waiting().reverse()) {
    if (!(request instanceof ClientRequest && request.write)) continue;
    const routes = ports.get(request.client.listenAddress)?.routes;
    const { name } = request.entry.settings;
    if (plcs.some(({ settings }) => settings.name === name && !settings.enabled)) line.fail(request, "disabled");
    else if (!isStillAllowed(request, line, plcs, routes)) line.fail(request, "denied");
  }
}

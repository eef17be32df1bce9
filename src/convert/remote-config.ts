// The config of an unrelated modbus-proxy-rs, whose devices have `bind` and `remote`, and whose times are in ms.
import type { Field } from "./field.ts";
import { type ConvertedFile, endpointOf, logLevelOf, nameOf, timeoutsOf } from "./settings.ts";

const THEIR_DEFAULT_TIMEOUT_MS = 3000;

function millisecondsOf(time: Field, fallback: number): number {
  if (!time.isSet) return fallback;
  if (!/^\d+$/.test(time.text ?? "")) throw time.error("must be a whole number of milliseconds");
  return Number(time.text);
}

export function convertRemoteConfig(root: Field): ConvertedFile {
  const shared = root.pick("devices", "timeout_ms", "gap_ms", "log_level");
  const timeoutMs = millisecondsOf(shared.timeout_ms, THEIR_DEFAULT_TIMEOUT_MS);
  const gapMs = millisecondsOf(shared.gap_ms, 0);
  const plcs = shared.devices.items.map((device) => {
    const { name, bind, remote, timeout_ms, gap_ms } = device.pick("name", "bind", "remote", "timeout_ms", "gap_ms");
    const schemed = [bind, remote].find(({ text }) => text?.includes("://"));
    if (schemed) throw schemed.error(`${schemed.text} is not HOST:PORT`);
    const [listener, target] = [endpointOf(bind), endpointOf(remote)];
    return {
      name: nameOf(name),
      listenHost: listener.host,
      listenPort: listener.port,
      host: target.host ?? "127.0.0.1",
      port: target.port,
      connection: {
        ...timeoutsOf(millisecondsOf(timeout_ms, timeoutMs)),
        requestGapMs: millisecondsOf(gap_ms, gapMs) || undefined,
      },
    };
  });
  return { logLevel: logLevelOf(shared.log_level), plcs };
}

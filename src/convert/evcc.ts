// evcc's `modbusproxy` section: a list of ports, each with the device that it leads to.
import { sameKey } from "../config/tree.ts";
import type { Field } from "./field.ts";
import { type ConvertedFile, type ConvertedPlc, endpointOf, timeoutsOf, wholeNumberOf } from "./settings.ts";

const UNIT_MS = { ms: 1, s: 1000, m: 60_000 };

function isTrue(flag: Field, words = "true or false"): boolean {
  if (!flag.isSet || flag.isFalse) return false;
  if (/^(true|yes|on|1)$/i.test(flag.text ?? "")) return true;
  throw flag.error(`must be ${words}, not ${flag.text}`);
}

function durationOf(field: Field): number | undefined {
  const ms = field.optional("a time such as 500ms or 2s", (text) => {
    const [, count, unit] = /^(\d+(?:\.\d+)?)(ms|s|m)$/.exec(text) ?? [];
    return unit ? Math.round(Number(count) * UNIT_MS[unit as keyof typeof UNIT_MS]) : undefined;
  });
  return ms || undefined;
}

/** Under `deny` evcc refuses a write. Under `true` it drops it, and tells the client that it worked. */
function isReadOnly(mode: Field): boolean {
  if (mode.text?.toLowerCase() === "deny") return true;
  if (isTrue(mode, "deny, true or false"))
    mode.drop("it became readOnly, under which a write gets exception 01 where evcc feigned success");
  return isTrue(mode);
}

function serialOf({
  device,
  baudrate,
  comset,
}: Record<"device" | "baudrate" | "comset", Field>): ConvertedPlc["serial"] {
  for (const key of [baudrate, comset]) if (!key.isSet) throw key.error("is required with device");
  // YAML reads 8E1 as a number, so evcc takes 80 for it.
  return { path: device.text, baud: wholeNumberOf(baudrate), mode: comset.text?.toUpperCase().replace(/^80$/, "8E1") };
}

export function convertEvccItem(item: Field): ConvertedPlc[] {
  if (isTrue(item.get("udp")))
    return item.leaveOut(undefined, "evcc's udp is RTU over UDP, which mbproxy does not speak");
  if (isTrue(item.get("tls"))) return item.leaveOut(undefined, "it needs TLS; write its entry yourself, with tls");
  const keys = item.pick(
    "port",
    "uri",
    "rtu",
    "udp",
    "tls",
    "readonly",
    "device",
    "baudrate",
    "comset",
    "timeout",
    "delay",
    "connectdelay",
  );
  const { port, uri, device } = keys;
  if (!port.isSet) throw port.error("is required");
  if (uri.isSet === device.isSet) throw item.error("needs either uri or device");
  if (/^(?!tcp:)\w+:\/\//i.test(uri.text ?? "")) throw uri.error(`${uri.text} is not HOST:PORT`);
  for (const key of [keys.baudrate, keys.comset]) if (uri.isSet && key.isSet) key.drop("it has no effect beside uri");
  const connection = {
    ...timeoutsOf(durationOf(keys.timeout)),
    requestGapMs: durationOf(keys.delay),
    connectDelayMs: durationOf(keys.connectdelay),
  };
  return [
    {
      listenPort: wholeNumberOf(port),
      ...(device.isSet ? { serial: serialOf(keys) } : endpointOf(uri)),
      protocol: isTrue(keys.rtu) && uri.isSet ? "rtu-over-tcp" : undefined,
      readOnly: isReadOnly(keys.readonly) || undefined,
      connection: Object.values(connection).some(Boolean) ? connection : undefined,
    },
  ];
}

export function convertEvcc(root: Field): ConvertedFile {
  const others = root.entries.map(([key]) => key).filter((key) => !sameKey(key, "modbusproxy"));
  if (others.length > 0)
    root.drop(
      `the rest (${others.join(", ")}) stays with evcc; there, delete modbusproxy, and point at this proxy whatever shares one of its devices`,
    );
  const [, again] = root.entries.filter(([key]) => sameKey(key, "modbusproxy"));
  if (again) throw again[1].error("duplicate key");
  return { plcs: root.get("modbusproxy").items.flatMap(convertEvccItem) };
}

// Advice as lines to paste into a config.
import { isKeys, type Keys } from "../config/defaults.ts";
import type { Format, Outline } from "../config/outline.ts";
import type { PlcSettings } from "../plc/settings.ts";

/** The advised keys in the format of the proxy's own file, and the keys of the entry that they take the place of. */
export interface Paste {
  readonly format: Format;
  readonly text: string;
  readonly replaces: string[];
}

export function inline(value: unknown, format: Format): string {
  if (Array.isArray(value)) return `[${value.map((item) => inline(item, format)).join(", ")}]`;
  if (!isKeys(value)) return JSON.stringify(value);
  return `{ ${Object.entries(value)
    .map(([key, item]) => pair(key, inline(item, format), format))
    .join(", ")} }`;
}

function pair(key: string, text: string, format: Format): string {
  return { json: `"${key}": ${text}`, yaml: `${key}: ${text}`, toml: `${key} = ${text}` }[format];
}

/** A list of ranges gets a line for each. */
export function valueText(value: unknown, format: Format): string {
  if (!Array.isArray(value) || !isKeys(value[0])) return inline(value, format);
  const items = value.map((item) => inline(item, format));
  return format === "yaml" ? items.map((item) => `\n  - ${item}`).join("") : `[\n  ${items.join(",\n  ")}\n]`;
}

export function pasteOf(config: Keys, { name, connection }: PlcSettings, outline: Outline | undefined): Paste {
  const format = outline?.format ?? "json";
  const written = [...(outline?.plcs.get(name)?.keys() ?? [])].map((path) => path.split("."));
  // The entry's `connection` is replaced whole, so the keys that it has must stand in the new one.
  const kept = written.flatMap(([section, key]) =>
    section === "connection" && key ? [[key, connection[key as keyof typeof connection]]] : [],
  );
  const lines = Object.entries(config).map(([key, value]) => {
    const whole = key === "connection" ? { ...Object.fromEntries(kept), ...(value as Keys) } : value;
    return pair(key, valueText(whole, format), format).replace(" \n", "\n") + (format === "json" ? "," : "");
  });
  const replaces = Object.keys(config).filter((key) => written.some(([first]) => first === key));
  return { format, text: lines.join("\n"), replaces };
}

/** One sentence. */
export function howToPaste({ format, replaces }: Paste): string {
  const where = {
    json: "at the start of the PLC's entry",
    yaml: "into the PLC's entry, indented like its other keys",
    toml: "right under the PLC's [[plcs]] line",
  }[format];
  return `Paste this ${where}${replaces.length > 0 ? `, and delete its present ${replaces.join(" and ")}` : ""}:`;
}

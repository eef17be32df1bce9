import { type ParseArgsOptionsConfig, parseArgs } from "node:util";
import { describeError, printable, UsageError, withoutUrl } from "../base/errors.ts";
import type { Loaded } from "../config/load.ts";
import type { Config } from "../config/resolve.ts";

export interface Command {
  readonly summary: string;
  /** The forms of the command line, then its options. */
  readonly usage: string;
  /** Resolves to the exit code. */
  run(args: string[]): Promise<number> | number;
}

export interface Arguments<Name extends string> {
  options: Partial<Record<Name, string>>;
  positionals: string[];
}

/** Options that take no value. One that is given reads as the empty text. */
const SWITCHES: readonly string[] = ["allow-expired", "block-reads", "check", "json", "live", "yaml"];

/** Every other option takes a value, and each may be given once. */
export function parseArguments<Name extends string>(
  args: string[],
  names: readonly Name[],
  maxPositionals = 0,
): Arguments<Name> {
  const declared: ParseArgsOptionsConfig = {};
  for (const name of names) {
    const type = SWITCHES.includes(name) ? "boolean" : "string";
    declared[name] = { type, multiple: true, ...(name === "config" && { short: "c" }) };
  }
  let parsed: { values: Record<string, unknown>; positionals: string[] };
  try {
    parsed = parseArgs({ args, options: declared, allowPositionals: true });
  } catch (error) {
    throw new UsageError(withoutUrl(describeError(error).replace(/\. To specify a positional.*/s, "")));
  }
  const extra = parsed.positionals[maxPositionals];
  const hint = "config" in declared ? "; a config file goes after -c" : "";
  if (extra !== undefined) throw new UsageError(`unexpected argument "${withoutUrl(extra)}"${hint}`);
  const options: Partial<Record<Name, string>> = {};
  for (const name of names) {
    const [value, again] = (parsed.values[name] ?? []) as (string | true)[];
    if (again !== undefined) throw new UsageError(`--${name} is given twice`);
    if (value !== undefined) options[name] = value === true ? "" : value;
  }
  return { options, positionals: parsed.positionals };
}

export function integerOption(label: string, text: string, min: number, max: number): number {
  const value = /^\d+$/.test(text) ? Number(text) : Number.NaN;
  if (value >= min && value <= max) return value;
  throw new UsageError(`${label} must be a whole number from ${min} to ${max}, not "${withoutUrl(text)}"`);
}

/** The config, or all of its errors at once. */
export function requireValid(name: string, { config, errors, warnings }: Loaded): Config {
  if (config) return config;
  const lines = [...errors, ...warnings.map((warning) => `warning: ${warning}`)].map((line) => `\n  ${line}`);
  throw new UsageError(
    `${printable(name)} has ${errors.length === 1 ? "an error" : `${errors.length} errors`}:${lines.join("")}`,
  );
}

/** Resolves at the first SIGINT or SIGTERM. Later ones are ignored, so that a shutdown is never cut short. */
export function stopSignal(): Promise<string> {
  return new Promise((resolve) => {
    for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => resolve(signal));
  });
}

/** Resolves once a pipe has taken all of it, so that exiting loses none; to false if its reader has gone. */
export function printAll(text: string): Promise<boolean> {
  if (process.stdout.listenerCount("error") === 0) process.stdout.on("error", () => {});
  return new Promise((resolve) => process.stdout.write(`${text}\n`, (error) => resolve(!error)));
}

/** Rows as lines, each column as wide as its widest cell. */
export function table(rows: readonly (readonly string[])[], indent = ""): string {
  const widths: number[] = [];
  for (const row of rows) {
    for (const [i, cell] of row.entries()) widths[i] = Math.max(widths[i] ?? 0, Bun.stringWidth(cell));
  }
  const pad = (cell: string, i: number): string => cell + " ".repeat((widths[i] ?? 0) - Bun.stringWidth(cell));
  return rows.map((row) => indent + row.map(pad).join("  ").trimEnd()).join("\n");
}

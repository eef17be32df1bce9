import { printable } from "../base/errors.ts";

export const MAX_PROBLEMS = 50;
const MAX_ALIKE = 3;
const MAX_PROBLEM_CHARS = 600;

/** Ends an error that time may mend. */
export const TRIED_AGAIN = "It is tried again by itself";

export type Path = readonly (string | number)[];

export interface Problem {
  readonly path: Path;
  readonly message: string;
  /** `line 12`, or the name of an environment variable. */
  readonly origin?: string | undefined;
}

export function formatPath(path: Path): string {
  return path.map((step, i) => (typeof step === "number" ? `[${step}]` : i === 0 ? step : `.${step}`)).join("");
}

/** A slip of the pen can make a token part of a key, or of the value before it. */
const keyWithoutSecret = (step: string | number): string | number =>
  typeof step === "string" ? step.replace(/([:=]|token\W).+/is, "$1…") : step;
const withoutSecret = (message: string): string =>
  message.replace(/(token["']?\s?[:=]|(?<!mean )(?:admin|monitor)_?token\s).+/is, "$1…");

function formatProblem({ path, message: whole, origin }: Problem): string {
  const message = withoutSecret(whole);
  const place = path.length === 0 ? origin : `${formatPath(path.map(keyWithoutSecret))}${origin ? ` (${origin})` : ""}`;
  const text = printable(place ? `${place}: ${message}` : message);
  return text.length > MAX_PROBLEM_CHARS ? `${text.slice(0, MAX_PROBLEM_CHARS)}…` : text;
}

/** Errors or warnings. Those that differ only in a list's index or a value are told a few times, and then counted. */
class Problems {
  count = 0;
  private readonly told: { problem: Problem; more: number }[] = [];
  private readonly byKind = new Map<string, { problem: Problem; more: number }[]>();
  private untold = 0;

  /** `originOf` is called only for those that are told. */
  add(path: Path, message: string, originOf: () => string | undefined): void {
    const kind = `${formatPath(path).replace(/\d+/g, "")} ${message.replace(/, not .*|\d+|"[^"]*"/g, "")}`;
    const alike = this.byKind.get(kind) ?? [];
    // A key under defaults is checked once for each entry.
    const isRepeat = ({ problem }: { problem: Problem }): boolean =>
      problem.message === message && Bun.deepEquals(problem.path, path);
    if (path.length > 0 && alike.some(isRepeat)) return;
    this.count++;
    const last = alike[MAX_ALIKE - 1];
    if (last) {
      last.more++;
    } else if (this.told.length < MAX_PROBLEMS) {
      const line = { problem: { path, message, origin: originOf() }, more: 0 };
      this.told.push(line);
      this.byKind.set(kind, [...alike, line]);
    } else {
      this.untold++;
    }
  }

  lines(): string[] {
    const lines = this.told.map(
      ({ problem, more }) => formatProblem(problem) + (more ? ` (and ${more} more like it)` : ""),
    );
    return this.untold > 0 ? [...lines, `and ${this.untold} more`] : lines;
  }
}

/** Where in a document the problem at a path is to be mended. */
export interface Locator {
  pathOf(path: Path): Path;
  originOf(path: Path): string | undefined;
}

/** All that is wrong with a config, gathered so that it can be told at once. */
export class Findings {
  readonly errors = new Problems();
  readonly warnings = new Problems();
  locator: Locator = { pathOf: (path) => path, originOf: () => undefined };

  error(path: Path, message: string, origin?: string): void {
    this.add(this.errors, path, message, origin);
  }

  warn(path: Path, message: string, origin?: string): void {
    this.add(this.warnings, path, message, origin);
  }

  private add(problems: Problems, path: Path, message: string, origin: string | undefined): void {
    const written = this.locator.pathOf(path);
    problems.add(written, message, () => origin ?? this.locator.originOf(written));
  }
}

/** A warning from before there is a document, or from outside it. */
export type Warn = (message: string, origin: string) => void;

/** A parser's message without the piece of the file that it quotes, which may be adminToken's value. */
export function unquoted(message: string): string {
  return message.replace(/(: | ?["`]).*/s, "");
}

/** The file cannot be read as a document at all, so there is nothing more to find. */
export class Unreadable extends Error {
  constructor(
    message: string,
    readonly origin?: string,
  ) {
    super(message);
  }
}

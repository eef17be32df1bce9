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

export function formatProblem({ path, message, origin }: Problem): string {
  const place = path.length === 0 ? origin : `${formatPath(path)}${origin ? ` (${origin})` : ""}`;
  return place ? `${place}: ${message}` : message;
}

/** All that is wrong with a config, gathered so that it can be told at once. */
export class Findings {
  readonly errors: Problem[] = [];
  readonly warnings: Problem[] = [];
  /** Where each path was written. */
  private readonly origins = new Map<string, string>();

  place(path: Path, origin: string | undefined): void {
    if (origin) this.origins.set(formatPath(path), origin);
  }

  error(path: Path, message: string, origin = this.originOf(path)): void {
    this.errors.push({ path, message, origin });
  }

  warn(path: Path, message: string, origin = this.originOf(path)): void {
    this.warnings.push({ path, message, origin });
  }

  /** A key that is missing is placed at its parent. */
  private originOf(path: Path): string | undefined {
    return path.length === 0 ? undefined : (this.origins.get(formatPath(path)) ?? this.originOf(path.slice(0, -1)));
  }
}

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

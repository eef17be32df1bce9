import { dirname } from "node:path";
import { Certificates } from "./certificates.ts";
import { checkAcrossKeys } from "./checks.ts";
import { type Keys, withDefaults, writtenPath } from "./defaults.ts";
import { checkDoubts } from "./doubts.ts";
import { applyOverrides, type Variables } from "./environment.ts";
import { type Files, filesIn } from "./files.ts";
import { Normalizer, type Shape } from "./normalize.ts";
import { type Outline, outlineOf } from "./outline.ts";
import { type Parsed, parseDocument } from "./parse.ts";
import { parseSchema } from "./parse-schema.ts";
import { Findings, type Path, Unreadable, type Warn } from "./problems.ts";
import { type Config, resolve } from "./resolve.ts";
import { type ConfigFile, configSchema } from "./schema.ts";
import { readBounded } from "./text.ts";
import { originAt, sameKey, type Tree, treeOf } from "./tree.ts";

export interface Loaded {
  /** Absent if there is any error. */
  readonly config?: Config;
  /** What was written, as plain JSON in the schema's own spelling, without defaults. */
  readonly document?: unknown;
  readonly outline?: Outline;
  /** Of the file that it came from. */
  readonly bytes?: Uint8Array | undefined;
  readonly errors: readonly string[];
  readonly warnings: readonly string[];
}

type Valid = Pick<Loaded, "config" | "document" | "outline">;

/** `files` is where the certificates are read from. With null they are not read: the config is for another machine. */
export function loadFile(
  path: string,
  variables: Variables = {},
  files: Files | null = filesIn(dirname(path)),
): Loaded {
  let bytes: Uint8Array | undefined;
  const parse = (warn: Warn): Parsed => {
    bytes = readBounded(path);
    return parseDocument(bytes, path, warn);
  };
  return { ...load(parse, variables, files), bytes };
}

export function loadBytes(
  bytes: Uint8Array,
  fileName: string,
  variables: Variables = {},
  files = filesIn(dirname(fileName)),
): Loaded {
  return load((warn) => parseDocument(bytes, fileName, warn), variables, files);
}

export function loadValue(value: unknown, variables: Variables = {}, files: Files | null = filesIn(".")): Loaded {
  return load(() => treeOf(value), variables, files);
}

function load(parse: (warn: Warn) => Parsed, variables: Variables, files: Files | null): Loaded {
  const findings = new Findings();
  let result: Valid = {};
  try {
    result = validate(
      parse((message, origin) => findings.warn([], message, origin)),
      variables,
      files,
      findings,
    );
  } catch (error) {
    if (!(error instanceof Unreadable)) throw error;
    findings.error([], error.message, error.origin);
  }
  return { ...result, errors: findings.errors.lines(), warnings: findings.warnings.lines() };
}

function validate(root: Parsed, variables: Variables, files: Files | null, findings: Findings): Valid {
  const section = mbproxySection(root, findings);
  const written = section ?? root;
  if (written.kind !== "map") throw new Unreadable("the config must be a set of keys, such as plcs", written.origin);
  const tree = applyOverrides(written, variables, findings);
  const originOf = (path: Path): string | undefined => originAt(tree, path);
  findings.locator = { pathOf: (path) => path, originOf };

  const shape = configSchema as Shape;
  const document = new Normalizer(shape, findings, section !== undefined).value(tree, shape, []) as Keys;
  checkDoubts(document, findings);
  findings.locator = { pathOf: (path) => writtenPath(document, path), originOf };
  const parsed = parseSchema(withDefaults(document), findings);
  checkAcrossKeys(parsed, findings);
  const certificates = new Certificates(findings);
  if (files) certificates.readAll(parsed, files);
  if (findings.errors.count > 0) return {};
  return {
    config: resolve(parsed as ConfigFile, certificates),
    document,
    outline: outlineOf(document, root.format ?? "json"),
  };
}

/** A .NET `appsettings.json` keeps ours under `Mbproxy`, beside sections that belong to others. */
function mbproxySection(root: Tree, findings: Findings): Tree | undefined {
  if (root.kind !== "map") return undefined;
  const [section, again] = root.entries.filter(([key]) => sameKey(key, "mbproxy"));
  if (!section) return undefined;
  if (again) findings.error([again[0]], "duplicate key: it is given twice", again[1].origin);
  for (const [key, { origin }] of root.entries) {
    const ours = key !== "$schema" && Object.keys(configSchema.entries).some((name) => sameKey(name, key));
    if (ours) findings.warn([key], `is ignored, because it stands outside ${section[0]}`, origin);
  }
  return section[1];
}

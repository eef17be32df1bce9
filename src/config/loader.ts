// Loads a config in a child process, so that no request waits for it, and the memory that it takes goes back at once.
import { deserialize, serialize } from "bun:jsc";
import { join } from "node:path";
import { type Tag, TagList, Tags } from "../bcd/tags.ts";
import type { Variables } from "./environment.ts";
import { type Reading, type Surroundings, withFiles } from "./files.ts";
import { type Loaded, loadBytes, loadFile, loadValue } from "./load.ts";

/** Makes `mbproxy run` the child. */
export const LOADER_FLAG = "--load-for-parent";
const TIMEOUT_MS = 60_000;

/** With `bytes`, those stand in for what the file holds. */
export type Input = { readonly variables: Variables } & (
  | { readonly path: string; readonly bytes?: Uint8Array }
  | { readonly value: unknown }
);

interface Reply {
  readonly reading: Reading<Loaded>;
  /** By digest, since a copy of a `TagList` keeps only that. */
  readonly tags: ReadonlyMap<string, readonly Tag[]>;
}

export function loadHere(input: Input, surroundings: Surroundings): Reading<Loaded> {
  const { variables } = input;
  return withFiles(surroundings, (files) => {
    if ("value" in input) return loadValue(input.value, variables, files);
    return input.bytes ? loadBytes(input.bytes, input.path, variables, files) : loadFile(input.path, variables, files);
  });
}

/** The child's whole life. */
export async function loadForParent(): Promise<void> {
  const [input, surroundings]: [Input, Surroundings] = deserialize(await Bun.stdin.bytes());
  const { loaded, ...seen } = loadHere(input, surroundings);
  const { document: _, ...needed } = loaded;
  const lists = loaded.config?.plcs.flatMap(({ tags }) => [tags.shared, tags.own]) ?? [];
  const reply: Reply = {
    reading: { ...seen, loaded: needed },
    tags: new Map(lists.map(({ digest, tags }) => [digest, tags])),
  };
  await Bun.write(Bun.stdout, new Uint8Array(serialize(reply)));
}

/** Gives the tags their classes back. The rest of a config is plain data. */
function restore({ reading, tags }: Reply): Reading<Loaded> {
  const { config } = reading.loaded;
  if (!config) return reading;
  const lists = new Map([...tags].map(([digest, list]) => [digest, new TagList(list, digest)]));
  const listOf = ({ digest }: TagList): TagList => lists.get(digest) as TagList;
  const plcs = config.plcs.map((plc) => {
    const { shared, own, hidden, defaultTtlMs } = plc.tags;
    return { ...plc, tags: new Tags(listOf(shared), listOf(own), hidden, defaultTtlMs) };
  });
  return { ...reading, loaded: { ...reading.loaded, config: { ...config, plcs } } };
}

function ownCommand(): string[] {
  if (!Bun.isStandaloneExecutable) return [process.execPath, join(import.meta.dir, "../main.ts")];
  // After an upgrade the file at the binary's path is another version, while this link still leads to the running one.
  return [process.platform === "linux" ? "/proc/self/exe" : process.execPath];
}

/** Undefined if the child could not start or did not finish. The result has no `document`. */
export async function loadInChild(
  input: Input,
  surroundings: Surroundings,
  signal: AbortSignal,
): Promise<Reading<Loaded> | undefined> {
  try {
    const child = Bun.spawn([...ownCommand(), "run", LOADER_FLAG], {
      argv0: process.execPath,
      stdin: new Uint8Array(serialize([{ ...input, variables: { ...input.variables } }, surroundings])),
      stderr: "ignore",
      timeout: TIMEOUT_MS,
      killSignal: "SIGKILL",
      signal,
    });
    const [bytes, code] = await Promise.all([new Response(child.stdout).bytes(), child.exited]);
    return code === 0 ? restore(deserialize(bytes)) : undefined;
  } catch {
    return undefined;
  }
}

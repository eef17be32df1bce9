// Proves that the checker can fail: each fault in mutants.ts must be caught, and for the right reason.
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Batch } from "./batch.ts";
import { MUTANTS } from "./mutants.ts";

const ROOT = join(import.meta.dir, "..", "..");
const COPIED = ["package.json", "src", "test/support", "test/simulation"];
const MAX_SEEDS = 3000;

function edit(folder, [file, text, replacement]) {
  const path = join(folder, "src", file);
  const parts = readFileSync(path, "utf8").split(text);
  if (parts.length !== 2) throw new Error(`src/${file} holds this ${parts.length - 1} times, and not once: ${text}`);
  writeFileSync(path, parts.join(replacement));
}

async function hunt({ kind, edits }) {
  const folder = mkdtempSync(join(tmpdir(), "mbproxy-mutant-"));
  try {
    for (const path of COPIED) cpSync(join(ROOT, path), join(folder, path), { recursive: true });
    symlinkSync(join(ROOT, "node_modules"), join(folder, "node_modules"), "junction");
    for (const change of edits) edit(folder, change);
    const mutated = new (await import(join(folder, "test", "simulation", "batch.ts"))).Batch();
    for (let seed = 1; seed <= MAX_SEEDS; seed++) {
      const violation = mutated.run(seed).find((found) => found.kind === kind);
      if (!violation) continue;
      if (new Batch().run(seed).length > 0) throw new Error(`seed ${seed} fails without the fault too`);
      return `seed ${seed}, ${kind}: ${violation.text}`;
    }
    throw new Error(`no ${kind} in ${MAX_SEEDS} seeds`);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

for (const mutant of MUTANTS) {
  try {
    console.log(`caught  ${mutant.name}\n        ${await hunt(mutant)}`);
  } catch (error) {
    console.log(`FAILED  ${mutant.name}\n        ${error.message}`);
    process.exitCode = 1;
  }
}

// Proves that the checker can fail: each fault in mutants/ must be caught, and for the right reason.
// Any arguments pick the faults whose names hold one of them.
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { MUTANTS } from "./mutants/all.ts";

const ROOT = join(import.meta.dir, "..", "..");
const TEST_FOLDERS = ["support", "simulation", "differential", "cache", "proxy", "link", "serial"];
const COPIED = ["package.json", "src", ...TEST_FOLDERS.map((name) => `test/${name}`)];
const MAX_SEEDS = 10_000;

function edit(folder, [file, text, replacement]) {
  const path = join(folder, "src", file);
  const parts = readFileSync(path, "utf8").split(text);
  if (parts.length !== 2) throw new Error(`src/${file} holds this ${parts.length - 1} times, and not once: ${text}`);
  writeFileSync(path, parts.join(replacement));
}

/** A mutant that names a `scenario` is for the differential simulation, and any other for this one. */
async function judgeIn(root, scenario) {
  if (!scenario) {
    const batch = new (await import(join(root, "test", "simulation", "batch.ts"))).Batch();
    return (seed) => batch.run(seed);
  }
  const { judgeSeed, kindOf } = await import(join(root, "test", "differential", "judge.ts"));
  return (seed) => (kindOf(seed) === scenario ? judgeSeed(seed) : []);
}

/** The first test of that file to fail, if any does. */
function failureIn(root, file) {
  const { stderr } = Bun.spawnSync([process.execPath, "test", "--bail", `./test/${file}`], {
    cwd: root,
    env: { ...process.env, NO_COLOR: "1", FORCE_COLOR: "0" },
  });
  return /^\(fail\) (.*?)( \[[\d.]+m?s\])?$/m.exec(stderr.toString())?.[1];
}

const passingFiles = new Set();

/** A mutant that names a `testFile` is too rare in the simulations, and is left to those tests. */
function huntByTests(folder, file) {
  const failure = failureIn(folder, file);
  if (!failure) throw new Error(`no test in ${file} fails`);
  if (!passingFiles.has(file) && failureIn(ROOT, file)) throw new Error(`${file} fails without the fault too`);
  passingFiles.add(file);
  return `${file}: ${failure}`;
}

async function hunt({ kind, edits, scenario, testFile }) {
  const folder = mkdtempSync(join(tmpdir(), "mbproxy-mutant-"));
  try {
    for (const path of COPIED) cpSync(join(ROOT, path), join(folder, path), { recursive: true });
    symlinkSync(join(ROOT, "node_modules"), join(folder, "node_modules"), "junction");
    for (const change of edits) edit(folder, change);
    if (testFile) return huntByTests(folder, testFile);
    const mutated = await judgeIn(folder, scenario);
    for (let seed = 1; seed <= MAX_SEEDS; seed++) {
      const violation = mutated(seed).find((found) => found.kind === kind);
      if (!violation) continue;
      if ((await judgeIn(ROOT, scenario))(seed).length > 0) throw new Error(`seed ${seed} fails without the fault too`);
      return `seed ${seed}, ${kind}: ${violation.text}`;
    }
    throw new Error(`no ${kind} in ${MAX_SEEDS} seeds`);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

const words = process.argv.slice(2);
const picked = MUTANTS.filter(({ name }) => words.length === 0 || words.some((word) => name.includes(word)));
if (picked.length === 0) throw new Error("no fault has such a name");
for (const mutant of picked) {
  try {
    console.log(`caught  ${mutant.name}\n        ${await hunt(mutant)}`);
  } catch (error) {
    console.log(`FAILED  ${mutant.name}\n        ${error.message}`);
    process.exitCode = 1;
  }
}

// Fills dist/release with every target's binary, the files that install one, and their checksums.
import { copyFileSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { build, ROOT } from "./build.ts";

const TARGETS = ["linux-x64", "linux-arm64", "linux-x64-musl", "linux-arm64-musl", "windows-x64"];
const COMPANIONS = ["install.sh", "mbproxy.service", "alerts.yml", "mbproxy.schema.json"];

const folder = join(ROOT, "dist/release");
rmSync(folder, { recursive: true, force: true });
mkdirSync(folder, { recursive: true });
for (const target of TARGETS) build(join(folder, `mbproxy-${target}`), [`--target=bun-${target}`]);
for (const name of COMPANIONS) copyFileSync(join(import.meta.dir, name), join(folder, name));

const sums = readdirSync(folder)
  .sort()
  .map((name) => `${Bun.SHA256.hash(readFileSync(join(folder, name)), "hex")}  ${name}\n`);
writeFileSync(join(folder, "SHA256SUMS"), sums.join(""));

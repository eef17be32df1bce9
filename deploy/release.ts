// Fills dist/release with every target's binary, the files that install one, packages, images, an add-on, and their checksums.
import { copyFileSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { build, ROOT } from "./build.ts";
import { buildDeb } from "./deb.ts";
import { buildAddOn } from "./home-assistant.ts";
import { ARCHITECTURES, type Architecture, buildImage } from "./image.ts";
import { notices } from "./notices.ts";

const TARGETS = ["linux-x64", "linux-arm64", "linux-x64-musl", "linux-arm64-musl", "windows-x64"];
const COMPANIONS = ["install.sh", "mbproxy.service", "alerts.yml", "keepalived.conf", "mbproxy.schema.json"];

const folder = join(ROOT, "dist/release");
rmSync(folder, { recursive: true, force: true });
mkdirSync(folder, { recursive: true });
for (const target of TARGETS) build(join(folder, `mbproxy-${target}`), [`--target=bun-${target}`]);
for (const name of COMPANIONS) copyFileSync(join(import.meta.dir, name), join(folder, name));

const licences = notices();
writeFileSync(join(folder, "THIRD-PARTY-NOTICES.txt"), licences);
for (const architecture of Object.keys(ARCHITECTURES) as Architecture[]) {
  const binary = readFileSync(join(folder, `mbproxy-${ARCHITECTURES[architecture].target}`));
  buildDeb(folder, architecture, binary, licences);
  buildImage(folder, architecture, binary, licences);
}

buildAddOn(folder);

const sums = readdirSync(folder, { withFileTypes: true })
  .flatMap((entry) => (entry.isFile() ? entry.name : []))
  .sort()
  .map((name) => `${Bun.SHA256.hash(readFileSync(join(folder, name)), "hex")}  ${name}\n`);
writeFileSync(join(folder, "SHA256SUMS"), sums.join(""));

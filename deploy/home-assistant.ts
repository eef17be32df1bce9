// A Home Assistant add-on, as a folder to copy into /addons. The Supervisor builds its image there.
import { copyFileSync, cpSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import manifest from "../package.json";

/** By Home Assistant's name for each. */
const TARGETS = { amd64: "linux-x64", aarch64: "linux-arm64" };

/** `release` holds the binaries and the notices. */
export function buildAddOn(release: string): void {
  const at = (name: string): string => join(release, "mbproxy-home-assistant", name);
  cpSync(join(import.meta.dir, "home-assistant"), at(""), { recursive: true });
  // Under its own name the Supervisor would find the template too, in a checkout.
  writeFileSync(at("config.yaml"), `version: "${manifest.version}"\n${readFileSync(at("manifest.yaml"), "utf8")}`);
  rmSync(at("manifest.yaml"));
  copyFileSync(join(release, "THIRD-PARTY-NOTICES.txt"), at("THIRD-PARTY-NOTICES.txt"));
  for (const [name, target] of Object.entries(TARGETS))
    copyFileSync(join(release, `mbproxy-${target}`), at(`mbproxy-${name}`));
}

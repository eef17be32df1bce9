import { readFileSync } from "node:fs";
import { join } from "node:path";
import manifest from "../package.json";
import { runTool, Staging } from "./staging.ts";

const own = (name: string): string => readFileSync(join(import.meta.dir, name), "utf8");

const DESCRIPTION = `Modbus TCP proxy that shares one connection among many clients
 mbproxy lets SCADA systems, panels and home automation share a PLC, inverter
 or RS-485 line that takes few connections. It shares identical reads, has an
 optional cache with bounded staleness, converts BCD, and serves a status page
 and Prometheus metrics.`;

/** What lintian finds that is meant, with the reason for each. */
const OVERRIDES = `# The binary is Bun's runtime, with its libraries linked in, and the program appended, which strip would cut off.
mbproxy: embedded-library *
mbproxy: unstripped-binary-or-object *
# The changelog is the manual's, and not in Debian's form.
mbproxy: no-changelog *
# The project has no address of its own.
mbproxy: malformed-contact *
mbproxy: no-phrase *
`;

/** The config is no file of the package's, so that no upgrade can replace it or stop to ask about it. */
export function buildDeb(folder: string, architecture: string, binary: Uint8Array, notices: string): void {
  using tree = new Staging();
  tree.add("usr/bin/mbproxy", binary, 0o755);
  tree.add("usr/lib/systemd/system/mbproxy.service", own("mbproxy.service").replaceAll("/usr/local/bin/", "/usr/bin/"));
  tree.add("usr/share/mbproxy/install.sh", own("install.sh"), 0o755);
  for (const name of ["alerts.yml", "keepalived.conf", "mbproxy.schema.json"])
    tree.add(`usr/share/mbproxy/${name}`, own(name));
  tree.add("usr/share/doc/mbproxy/copyright", notices);
  tree.add("usr/share/doc/mbproxy/changelog.md.gz", Bun.gzipSync(own("../docs/changelog.md"), { level: 9 }));
  tree.add("usr/share/lintian/overrides/mbproxy", OVERRIDES);
  const control = {
    Package: "mbproxy",
    Version: manifest.version,
    Architecture: architecture,
    Maintainer: "The mbproxy developers",
    "Installed-Size": Math.ceil(tree.bytes / 1024),
    Depends: "libc6 (>= 2.17), passwd",
    Section: "net",
    Priority: "optional",
    Description: DESCRIPTION,
  };
  const lines = Object.entries(control).map(([field, value]) => `${field}: ${value}\n`);
  tree.add("DEBIAN/control", lines.join(""));
  for (const name of ["postinst", "prerm", "postrm"]) tree.add(`DEBIAN/${name}`, own(`debian/${name}`), 0o755);
  const file = join(folder, `mbproxy_${manifest.version}_${architecture}.deb`);
  runTool("dpkg-deb", "--root-owner-group", "-Zgzip", "-z6", "--build", tree.path, file);
}

// The soak's config, and the changes that reloads make to it.
import { writeFileSync } from "node:fs";
import { LOOPBACK } from "../support/tcp.ts";
import { GLOBAL_TAGS, SWITCHED } from "./layout.ts";
import { soakPort } from "./ports.ts";

const TTLS_MS = [0, 100, 1000, 5000];
/** Enough to join the lone tag to the slots, where nobody has lately read what lies between. */
const BLOCK_GAP = 8;

/** Each takes the plant and two different PLCs of it. */
export const CHANGES = {
  tags: (_, plc) => Object.assign(plc, { switched: !plc.switched }),
  ttl: ({ random }, plc) => Object.assign(plc, { ttlMs: random.pick(TTLS_MS.filter((ms) => ms !== plc.ttlMs)) }),
  merging: (_, plc) => Object.assign(plc, { mergeReads: !plc.mergeReads }),
  blocks: (_, plc) => Object.assign(plc, { blockReads: !plc.blockReads }),
  rename: (plant, plc) => Object.assign(plc, { name: plant.newName() }),
  "re-point": (plant, plc) => Object.assign(plc, { device: plant.spare("device", plant.devices) }),
  "move port": (plant, plc) => Object.assign(plc, { listenPort: plant.spare("listenPort", plant.ports) }),
  "swap ports": (_, a, b) => {
    [a.listenPort, b.listenPort] = [b.listenPort, a.listenPort];
  },
  add: (plant) => plant.add(),
  remove: ({ plcs }, plc) => plcs.splice(plcs.indexOf(plc), 1),
  "invalid file": undefined,
};

export class Plant {
  plcs = [];
  nameCount = 0;

  constructor(plcCount, devices, timeline, random) {
    Object.assign(this, { devices, timeline, random, ports: devices.map(() => soakPort()) });
    while (this.plcs.length < plcCount) this.add();
    timeline.propose(this.plcs);
  }

  get config() {
    const plcs = this.plcs.map(({ name, listenPort, device, ttlMs, switched, mergeReads, blockReads }) => ({
      name,
      listenPort,
      host: LOOPBACK,
      port: device.port,
      mergeReads,
      ...(blockReads && ttlMs > 0 && { blockReads, blockReadGap: BLOCK_GAP, cacheRanges: "all" }),
      defaultCacheTtlMs: ttlMs,
      bcdTags: { add: switched ? [{ address: SWITCHED }] : [] },
    }));
    // Large enough that no run rotates it.
    return { auditFile: this.auditFile, auditMaxMegabytes: 100_000, bcdTags: { global: GLOBAL_TAGS }, plcs };
  }

  /** Never used again, so that anything the proxy keeps by name shows as growth. */
  newName() {
    return `plc-${++this.nameCount}`;
  }

  spare(key, pool) {
    return this.random.pick(pool.filter((item) => !this.plcs.some((plc) => plc[key] === item)));
  }

  add() {
    this.plcs.push({
      name: this.newName(),
      listenPort: this.spare("listenPort", this.ports),
      device: this.spare("device", this.devices),
      ttlMs: this.random.pick(TTLS_MS),
      switched: this.random.chance(1 / 2),
      mergeReads: this.random.chance(1 / 3),
      blockReads: this.random.chance(1 / 2),
    });
  }

  async reload(proxy, change) {
    if (!CHANGES[change]) return this.offerInvalid(proxy);
    const plc = this.random.pick(this.plcs);
    CHANGES[change](this, plc, this.random.pick(this.plcs.filter((other) => other !== plc)));
    const applied = this.timeline.propose(this.plcs);
    await proxy.reload(this.config);
    applied();
  }

  /** The files that parse hold valid changes too, which would give wrong replies if any part of them were applied. */
  async offerInvalid(proxy) {
    const { plcs } = proxy.config;
    const shifted = plcs.map((plc, n) => ({ ...plc, port: plcs.at(n - 1).port }));
    const text = this.random.pick([
      JSON.stringify(proxy.config).slice(0, -20),
      JSON.stringify({ ...proxy.config, plcs: [...shifted, shifted[0]] }),
      JSON.stringify({ ...proxy.config, plcs: shifted, noSuchKey: 1 }),
    ]);
    const count = proxy.events("config.reload.rejected").length;
    writeFileSync(proxy.file, text);
    await proxy.printed("mbproxy.config.reload.rejected", count + 1);
  }
}

import { afterAll, beforeAll } from "bun:test";
import { Postgres, Redis } from "../support/stores.ts";
import { TcpPlc } from "../support/tcp.ts";
import { Site } from "./site.ts";

/** Both servers and two PLCs, for the tests of one file. Register 0 holds 0x42. */
export function useDataCentre() {
  const centre = {
    site: () => new Site(centre.env, centre.devices),
    /** A site that has had revision 1, "v1", pushed and is running it. */
    async running(options) {
      const site = centre.site();
      await site.push("v1");
      await site.start(options);
      await site.shows(({ fleet }) => fleet.lastSyncUtc);
      return site;
    },
  };
  beforeAll(async () => {
    [centre.postgres, centre.redis] = await Promise.all([Postgres.create(), Redis.create()]);
    centre.env = { MBPROXY_DATABASE_URL: centre.postgres.url, MBPROXY_REDIS_URL: centre.redis.url };
    centre.devices = await Promise.all([TcpPlc.start(), TcpPlc.start()]);
    for (const device of centre.devices) device.registers[0] = 0x42;
  }, 60_000);
  afterAll(async () => {
    for (const device of centre.devices) device[Symbol.dispose]();
    await Promise.all([centre.postgres, centre.redis].map((server) => server[Symbol.asyncDispose]()));
  }, 60_000);
  return centre;
}

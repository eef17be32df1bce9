// One run: the real service, between made-up clients and PLCs. This is the only file here that imports from src.
import * as v from "valibot";
import { Certificates } from "../../src/config/certificates.ts";
import { loadValue } from "../../src/config/load.ts";
import { Findings } from "../../src/config/problems.ts";
import { resolve } from "../../src/config/resolve.ts";
import { configSchema } from "../../src/config/schema.ts";
import { Gateway } from "../../src/service/gateway.ts";
import { Random } from "../support/random.ts";
import { Device } from "./world/device.ts";
import { Network } from "./world/network.ts";
import { Requests } from "./world/requests.ts";
import { makeScenario } from "./world/scenario.ts";
import { Poller, Talker } from "./world/users.ts";
import { World } from "./world/world.ts";

/** The loader's spelling and cross-key checks take a fifth of a run's time, so most seeds use only the schema. */
const SEEDS_PER_FULL_LOAD = 10;
const loadQuickly = (file) => ({
  config: resolve(v.parse(configSchema, file), new Certificates(new Findings())),
  errors: [],
  warnings: [],
});

export function simulate(seed, { tracing = false } = {}) {
  const random = new Random(seed);
  const scenario = makeScenario(seed, random.fork());
  const world = new World(random.fork(), scenario.stalls, tracing);
  const network = new Network(world);
  for (const profile of scenario.stage.devices) {
    network.devices.set(profile.host, new Device(world, profile, random.fork()));
  }
  const proxy = new ProxyUnderTest(world, network, random.fork(), tracing || seed % SEEDS_PER_FULL_LOAD === 0);

  world.after(0, () => proxy.load(scenario.config, "first"));
  const requests = new Requests(scenario.stage, random.fork());
  for (const profile of scenario.talkers) new Talker(world, network, profile, requests, random.fork());
  for (const profile of scenario.pollers) new Poller(world, network, profile, requests, random.fork());
  for (const { atMs, edit, file } of scenario.reloads) world.toProxy(atMs, () => proxy.load(file, edit));
  world.toProxy(scenario.stopMs, () => proxy.stop());

  try {
    world.run();
  } catch (error) {
    world.history.mishaps.push(tracing ? error.stack : error.message);
  }
  proxy.addCounters();
  return { scenario, history: world.history, tally: world.tally };
}

class ProxyUnderTest {
  /** Every entry that has run, those that a reload retired included. */
  plcs = new Set();

  constructor(world, network, random, loadsFully) {
    this.loadsFully = loadsFully;
    this.world = world;
    this.network = network;
    this.gateway = new Gateway(
      { clock: world.proxyClock, network, log: world.log, random: () => random.next() },
      () => {},
    );
  }

  load(file, edit) {
    const loaded = this.loadsFully || edit === "invalid" ? loadValue(file) : loadQuickly(file);
    if ((edit === "invalid") === Boolean(loaded.config)) throw new Error(`misjudged the config: ${loaded.errors}`);
    if (loaded.config) this.beginEpoch(file);
    this.world.note(`reload.${edit}`, "the config file changes");
    this.gateway.reload(loaded);
    for (const { plc } of this.gateway.service.running) this.plcs.add(plc);
  }

  stop() {
    const { world } = this;
    const { service } = this.gateway;
    const { keepOnly } = service;
    const { file } = world.history.epochs.at(-1);
    world.history.stopping = world.moment();
    // Each step closes some entries, as a config without them would.
    service.keepOnly = (wanted, patience) => {
      this.beginEpoch({ ...file, plcs: file.plcs.filter(({ name }) => wanted.some((plc) => plc.name === name)) });
      keepOnly.call(service, wanted, patience);
    };
    service.stop(() => {
      world.history.stops.push(world.moment());
      // Once the call that stopped it has returned, and before a forgotten timer can ring and so hide itself.
      world.afterEvent = () => this.countLeftovers();
    });
  }

  beginEpoch(file) {
    const at = this.world.moment();
    this.world.history.epochs.push({ at: { ...at, epoch: at.epoch + 1 }, file });
  }

  countLeftovers() {
    const { world, network } = this;
    const total = (parts, count) => [...parts].reduce((sum, part) => sum + Math.abs(count(part)), 0);
    const lines = new Set([...this.plcs].map(({ line }) => line));
    const sum = (count) => total(this.plcs, count);
    const onLines = (count) => total(lines, count);
    world.history.leftovers = {
      timers: world.proxyTimers,
      sockets: world.openSockets,
      listeners: network.listeners.size,
      dials: world.history.connections.filter(({ opened, closed }) => !opened && !closed).length,
      "queued requests": sum((plc) => plc.queueDepth),
      "places in the queue": onLines(({ turns }) => turns.limit.reads + turns.limit.writes),
      "queued round trips": onLines(({ turns }) => turns.trips.length),
      "joinable reads": onLines(({ records }) => [...records.all()].filter((record) => record.joinable).length),
      "requests in flight": onLines(({ link }) => link.open.length),
      "open writes": onLines(({ sharing }) => sharing.openWrites.size),
      "cache entries": sum((plc) => plc.cache.size),
      "cache bytes": sum((plc) => plc.cache.bytes),
    };
  }

  addCounters() {
    const { tally } = this.world;
    const lines = new Set([...this.plcs].map(({ line }) => line.context));
    for (const context of [...this.plcs, ...lines]) {
      for (const name in context.counters) tally[name] = (tally[name] ?? 0) + context.counters[name];
    }
  }
}

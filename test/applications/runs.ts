// One client twice over: straight to an inverter, and through the proxy under the manual's recipe to another.
import { parse } from "yaml";
import { BLOCKS } from "../docs/pages.ts";
import { Device } from "../field/device.ts";
import { entryFor, ProxyProcess } from "../support/process.ts";
import { LOOPBACK, until } from "../support/tcp.ts";

const RECIPE = parse(BLOCKS.find(({ page, text }) => page.endsWith("recipes.md") && /name: Inverter/.test(text)).text);
const [ENTRY] = RECIPE.plcs;

/** Neighbours, so that they make a block, and of one size, so that the reply for one could pass for another's. */
export const SENSORS = [100, 101, 102];
const SCAN_MS = 20;

/** A client and its inverter. */
class Run {
  /** Every read of a sensor, as `{ got, right }`, in a list for each round. */
  rounds = [];
  /** The requests that met the fault. */
  struck = [];

  constructor(device, client) {
    Object.assign(this, { device, client });
  }

  /** The next request that reaches the inverter is treated so, as by `Device`'s `behave`. */
  strikeNext(behave) {
    this.device.behave = (request) => {
      this.device.behave = () => {};
      this.struck.push(request);
      return behave(request);
    };
  }

  /** Reads each sensor in turn. They have new values in every round, and the cache has run out, so it hides nothing. */
  async poll(roundCount = 1, sensors = SENSORS) {
    for (let n = 0; n < roundCount; n++) {
      if (this.rounds.length > 0) await this.outlastCache();
      const round = [];
      this.rounds.push(round);
      for (const address of SENSORS) this.device.registers[address] = this.rounds.length * 1000 + address;
      for (const address of sensors) {
        round.push({ got: await this.client.ask(address), right: this.device.registers[address] });
      }
    }
  }

  async outlastCache() {
    for (let work; work !== this.device.work; ) {
      work = this.device.work;
      await work;
    }
    await Bun.sleep(ENTRY.defaultCacheTtlMs + 400);
  }

  get failed() {
    return this.rounds.flat().filter(({ got }) => typeof got !== "number");
  }

  get wrong() {
    return this.rounds.flat().filter(({ got, right }) => typeof got === "number" && got !== right);
  }

  toString() {
    return this.rounds.map((round) => round.map(({ got }) => got).join(", ")).join(" | ");
  }
}

let startingCount = 0;

/** Resolves once no test is starting programs any more, as that load could cost an impatient client a poll. */
export async function startRuns(newClient, waitSeconds = undefined) {
  await using stack = new AsyncDisposableStack();
  const startRun = async (portBefore) => {
    const device = stack.use(await Device.start({ scanMs: SCAN_MS }));
    const client = stack.use(newClient(await portBefore(device), waitSeconds));
    await client.ready();
    return new Run(device, client);
  };
  const startProxy = async (device) => {
    const { listenPort, port } = entryFor(device);
    const plcs = [{ ...ENTRY, listenPort, host: LOOPBACK, port }];
    await stack.use(new ProxyProcess({ ...RECIPE, plcs })).printed("mbproxy.startup.ready", 1, 60_000);
    return listenPort;
  };
  const runs = [];
  startingCount++;
  try {
    runs.push(await startRun(({ port }) => port), await startRun(startProxy));
  } finally {
    startingCount--;
  }
  await until(() => startingCount === 0, "the other tests' programs", 60_000);
  const owned = stack.move();
  return {
    direct: runs[0],
    proxied: runs[1],
    /** Plays both at once, and resolves to the two results. */
    each: (play) => Promise.all(runs.map(play)),
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}

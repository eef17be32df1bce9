// The two kinds of program behind a client's connections.
import { Client } from "./client.ts";

/** Uses one connection, well or badly, and never waits for a reply. */
export class Talker {
  constructor(world, network, profile, requests, random) {
    this.world = world;
    this.profile = profile;
    this.requests = requests;
    this.random = random;
    this.actionsLeft = profile.actions;
    this.client = new Client(world, profile, random, this);
    world.toProxy(profile.startMs, () => this.client.connect(network) && this.act());
  }

  /** Asking again the moment that a reply comes is what races a read against the write before it. */
  onReply() {
    if (this.random.chance(this.profile.eagerness)) this.ask(1);
  }

  act() {
    const { client, random, profile } = this;
    if (client.done) return;
    if (this.actionsLeft-- === 0) return client.leave(profile.ending);
    if (random.chance(profile.stallRate)) {
      const forMs = random.chance(0.35) ? 40_000 : random.int(1, 1000);
      client.note("stall", `for ${forMs} ms`);
      client.socket.stall(random.int(0, 30), forMs);
    }
    if (this.actionsLeft === profile.floodAt) {
      client.note("flood");
      this.ask(random.int(65, 80));
    } else {
      this.ask(random.chance(0.3) ? random.int(2, profile.burst) : 1);
    }
    this.world.after(random.int(0, profile.pauseMs), () => this.act());
  }

  ask(count) {
    const { client, random, requests, profile } = this;
    if (!client.done) client.ask(random.list(count, () => requests[profile.asks](random)));
  }
}

/** Asks one thing in each period, as real clients do. When its patience ends it asks again, or first reconnects. */
export class Poller {
  awaited = undefined;
  retriesLeft = 0;

  constructor(world, network, profile, requests, random) {
    this.world = world;
    this.network = network;
    this.profile = profile;
    this.requests = requests;
    this.random = random;
    world.after(profile.startMs, () => this.poll());
  }

  poll() {
    const { world, profile, random } = this;
    if (world.clock.time > profile.untilMs) return;
    if (this.client?.done !== false) return world.toProxy(0, () => this.reconnect());
    const request = this.client.ask([this.requests[profile.asks](random)]);
    const cancel = world.after(profile.patienceMs, () => this.giveUp(request));
    this.awaited = { request, cancel };
  }

  reconnect() {
    this.client = new Client(this.world, this.profile, this.random, this);
    this.retriesLeft = this.profile.retries;
    if (this.client.connect(this.network) && !this.client.done) return this.poll();
    this.client = undefined;
    this.world.after(this.profile.periodMs, () => this.poll());
  }

  onReply({ tx }) {
    const { awaited, world } = this;
    const { startMs, periodMs } = this.profile;
    if (tx !== awaited?.request.tx) return;
    awaited.cancel();
    this.awaited = undefined;
    this.retriesLeft = this.profile.retries;
    world.after(periodMs - ((world.clock.time - startMs) % periodMs), () => this.poll());
  }

  giveUp(request) {
    request.gaveUp = this.world.moment();
    this.awaited = undefined;
    if (this.retriesLeft-- > 0) this.client.note("retry");
    else this.client.leave(this.profile.ending);
    this.poll();
  }
}

import { expect, test } from "bun:test";
import { Binding, REBIND_MS, REPORT_LOOKUP_AFTER_MS } from "../../src/net/binding.ts";
import { bunNetwork } from "../../src/net/bun-network.ts";
import { Names } from "../../src/net/names.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { freePort, TcpClient, until } from "../support/tcp.ts";
import { scriptedLookup } from "./lookups.ts";

const DNS = expect.stringContaining("DNS");

/** `errors` maps an address to the code with which binding to it fails. */
function opened(host, errors = {}) {
  const [clock, lookup, bound, events] = [new FakeClock(), scriptedLookup(), [], []];
  const network = bunNetwork(undefined, new Names(clock, lookup));
  const binding = new Binding({ clock, network }, host, {
    bind(address) {
      if (errors[address]) throw Object.assign(new Error(), { code: errors[address] });
      bound.push(address);
      return () => bound.splice(bound.indexOf(address), 1);
    },
    onBound: () => events.push("bound"),
    onBindFailure: (reason) => events.push(reason),
  });
  binding.open();
  return { clock, lookup, bound, events, binding };
}

test.each([
  [undefined, [undefined]],
  ["192.0.2.1", ["192.0.2.1"]],
  ["::", ["::"]],
  ["localhost", ["127.0.0.1", "::1"]],
])("%p is bound at once, with no lookup", (host, addresses) => {
  const { lookup, bound, events, binding } = opened(host);
  expect([bound, events, lookup.calls]).toEqual([addresses, ["bound"], []]);
  binding.close();
  expect(bound).toEqual([]);
});

test("an address that the machine lacks is skipped, unless it lacks them all", () => {
  expect(opened("localhost", { "::1": "EADDRNOTAVAIL" }).events).toEqual(["bound"]);
  expect(opened("192.0.2.1", { "192.0.2.1": "EADDRNOTAVAIL" }).binding.lastBindError).toContain("EADDRNOTAVAIL");
});

test("a port that is taken on one address is held on none until it is free", () => {
  const errors = { "::1": "EADDRINUSE" };
  const { clock, bound, binding } = opened("localhost", errors);
  expect([bound, binding.state]).toEqual([[], "recovering"]);
  delete errors["::1"];
  clock.advance(REBIND_MS);
  expect(bound).toEqual(["127.0.0.1", "::1"]);
});

test("a name is bound once when its answer comes, and a prompt answer leaves no error", async () => {
  const { clock, lookup, bound, events, binding } = opened("gateway");
  expect(binding).toMatchObject({ state: "recovering", lastBindError: DNS });
  binding.open();
  await lookup.answer("192.0.2.1", "2001:db8::1");
  clock.advance(60_000);
  expect([bound, events, binding.lastBindError]).toEqual([["192.0.2.1", "2001:db8::1"], ["bound"], null]);
});

test("a hung lookup is reported, and its late answer is used", async () => {
  const { clock, lookup, events } = opened("gateway");
  clock.advance(REPORT_LOOKUP_AFTER_MS);
  await lookup.answer("192.0.2.1");
  expect(events).toEqual([DNS, "bound"]);
});

test("a name that does not resolve is tried again, and reported once", async () => {
  const { clock, lookup, events } = opened("gateway");
  for (let i = 0; i < 3; i++) {
    await lookup.fail();
    clock.advance(REBIND_MS);
  }
  await lookup.answer("192.0.2.1");
  expect(events).toEqual([DNS, "bound"]);
});

test("an answer that comes after closing opens nothing", async () => {
  const { clock, lookup, bound, binding } = opened("gateway");
  binding.close();
  await lookup.answer("192.0.2.1");
  expect([bound, clock.timers, binding.state]).toEqual([[], [], "stopped"]);
});

test.if(process.platform === "linux")("one port number is served apart on two addresses", async () => {
  using stack = new DisposableStack();
  const [network, port, hosts, reached] = [bunNetwork(), freePort(), ["127.0.0.2", "127.0.0.3"], []];
  for (const host of hosts) stack.defer(network.listen(host, port, () => void reached.push(host)));
  expect(() => network.listen(hosts[0], port, () => {})).toThrow(expect.objectContaining({ code: "EADDRINUSE" }));
  for (const [i, host] of hosts.entries()) {
    stack.use(await TcpClient.connect(port, host));
    await until(() => reached[i]);
  }
  expect(reached).toEqual(hosts);
});

test("a port that needs a right names it", () => {
  expect(opened("127.0.0.1", { "127.0.0.1": "EACCES" }).events).toEqual([
    expect.stringContaining("CAP_NET_BIND_SERVICE"),
  ]);
});

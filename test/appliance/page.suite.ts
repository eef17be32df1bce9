// The status page in a real browser. With SCREENSHOTS set to a folder, it leaves pictures there.
import { expect, test } from "bun:test";
import { chromium } from "playwright-core";
import { cli, entryFor, ProxyProcess, requireProgram } from "../support/process.ts";
import { freePort, LOOPBACK, TcpClient, TcpPlc, until } from "../support/tcp.ts";
import { adu, exception, read, writeRegister } from "../support/wire.ts";

const CHROMIUM = requireProgram("chromium", "apt-get install chromium");
const HOSTILE = `<img src=x onerror="document.title='run'"> & "Öfen/2"`;
const { SCREENSHOTS } = process.env;

/** Busy PLCs with three clients each, then one that is off. */
async function plant(stack, names) {
  const devices = await Promise.all(names.map(async () => stack.use(await TcpPlc.start())));
  const cached = (i) => ({ cacheRanges: [{ address: 0, count: 10, cacheTtlMs: [1000, 0, 400, 250][i % 4] }] });
  const plcs = devices.map((device, i) => entryFor(device, { name: names[i], ...cached(i) }));
  plcs.push(entryFor({ port: freePort() }, { name: "Palletiser" }));
  const proxy = stack.use(await ProxyProcess.start({ adminToken: "token", plcs }));
  for (const [i, device] of devices.entries()) {
    device.onRequest = (request) => setTimeout(() => device.reply(request), 2 + 2 * i);
    const clients = await Promise.all([0, 1, 2].map(async () => stack.use(await proxy.connect(i))));
    const poll = () => {
      const busy = 0.7 + 0.3 * Math.sin(performance.now() / (3000 + 1500 * i));
      for (const client of clients) if (Math.random() < busy) client.send([read(0, 10)]);
    };
    const timer = setInterval(poll, 50 + 25 * i);
    stack.defer(() => clearInterval(timer));
  }
  return { proxy, devices };
}

/** A dozen PLCs. Mixer is overloaded by a client that reconnects for each poll, and five others have a fault each. */
async function troubledPlant(stack) {
  const names = "Mixer,Gateway,Oven,Filler,Labeller,Dryer,Press 1,Press 2,Chiller,Boiler,Conveyor".split(",");
  const devices = await Promise.all(names.map(async () => stack.use(await TcpPlc.start())));
  const refuse = ({ socket, tx, unit, pdu }, code) => socket.write(Buffer.from(adu(tx, unit, exception(pdu[0], code))));
  for (const [i, device] of devices.entries()) {
    const answer = (request) => {
      const isAbsent = request.pdu[1] * 256 + request.pdu[2] === 1180;
      if (i === 1 || isAbsent) refuse(request, isAbsent ? 2 : 11);
      else if (i !== 3 && (i !== 4 || device.requests.length % 25 !== 5)) device.reply(request);
    };
    device.onRequest = (request) => setTimeout(answer, i === 0 ? 20 : 3 + i, request);
  }
  const cached = (count) => ({ cacheRanges: [{ address: 1024, count, cacheTtlMs: 900 }] });
  const tags = {
    bcdTags: {
      add: [
        { address: 1072, name: "Setpoint" },
        { address: 1088, width: 32 },
      ],
    },
  };
  const keys = (i) => (i === 0 ? { ...cached(16), ...tags } : i > 6 ? cached(32) : {});
  const plcs = devices.map((device, i) => entryFor(device, { name: names[i], ...keys(i) }));
  plcs.push(entryFor({ port: freePort() }, { name: "Palletiser" }));
  const connection = { backendRequestTimeoutMs: 500 };
  const proxy = stack.use(await ProxyProcess.start({ adminToken: "token", connection, plcs }));

  const connect = (i, n) => TcpClient.connect(plcs[i].listenPort, LOOPBACK, { localAddress: `127.0.0.${n}` });
  let isRunning = true;
  stack.defer(() => {
    isRunning = false;
  });
  const repeat = async (pauseMs, poll) => {
    while (
      isRunning &&
      (await poll().then(
        () => true,
        () => false,
      ))
    )
      await Bun.sleep(pauseMs);
  };
  const poll = async (i, n, pauseMs, pdus) => {
    const client = stack.use(await connect(i, n));
    repeat(pauseMs, async () => {
      for (const pdu of pdus) await client.ask(pdu);
    });
  };
  for (const i of devices.keys()) await poll(i, 11, 200 + 40 * i, [read(1024, 16), read(i === 2 ? 1180 : 1064, 16)]);
  await poll(0, 12, 500, [read(1072), read(1088, 2), read(1180, 8), read(0, 32, 1)]);
  await poll(0, 13, 9000, [writeRegister(1072, 1234)]);
  for (let n = 0; n < 10; n++) {
    repeat(0, async () => {
      using client = await connect(0, 66);
      await client.ask(read(1096 + 8 * n, 8));
    });
  }
  return proxy;
}

async function open(stack, proxy) {
  const browser = stack.use(await chromium.launch({ executablePath: CHROMIUM, args: ["--disable-gpu"] }));
  const page = await browser.newPage({ viewport: { width: 1300, height: 660 } });
  const seen = { urls: [], errors: [] };
  page.on("request", (request) => seen.urls.push(new URL(request.url()).hostname));
  page.on("pageerror", (error) => seen.errors.push(error.message));
  page.on("console", (message) => /Content Security/.test(message.text()) && seen.errors.push(message.text()));
  await page.goto(`http://anyone:token@127.0.0.1:${proxy.config.adminPort}/`);
  return { page, seen };
}

test("it puts trouble first, keeps names as text, updates live, fits a phone, and says when contact is lost", async () => {
  await using stack = new AsyncDisposableStack();
  const { proxy, devices } = await plant(stack, ["Mixer", HOSTILE]);
  const { page, seen } = await open(stack, proxy);
  expect(await page.locator("tbody th a").allTextContents()).toEqual(["Palletiser", "Mixer", HOSTILE]);
  expect(await page.locator("tbody tr").first().textContent()).toMatch(/Down.*Not connected to .*connection refused/);
  const link = await page.locator("tbody th a").last().getAttribute("href");
  expect((await proxy.fetch(`/${link}`, { headers: { Authorization: "Bearer token" } })).status).toBe(200);

  await page.waitForFunction(() => Number(document.querySelector("tr.ok").cells[4].textContent) > 0);
  devices[0][Symbol.dispose]();
  await page.getByRole("heading", { name: "2 of 3 PLCs need attention" }).waitFor();

  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  expect(await background()).toBe("rgb(244, 245, 247)");
  await page.emulateMedia({ colorScheme: "dark" });
  expect(await background()).toBe("rgb(17, 21, 26)");
  await page.setViewportSize({ width: 340, height: 700 });
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(340);

  await proxy.stop();
  await page.getByText("Lost contact with mbproxy").waitFor();
  await using _again = await ProxyProcess.start(proxy.config);
  await page.locator("#lost").waitFor({ state: "hidden" });
  expect([new Set(seen.urls), seen.errors, await page.locator("img").count()]).toEqual([new Set(["127.0.0.1"]), [], 0]);
});

test("in a troubled plant, each question is one click from the status page", async () => {
  await using stack = new AsyncDisposableStack();
  const proxy = await troubledPlant(stack);
  const { page, seen } = await open(stack, proxy);
  const states = {
    Mixer: "Overloaded",
    Gateway: "Exceptions",
    Oven: "Exceptions",
    Filler: "Silent",
    Labeller: "Timeouts",
    Palletiser: "Down",
    Boiler: "OK",
  };
  for (const [name, state] of Object.entries(states))
    await page.locator("tr", { hasText: name }).getByText(state, { exact: true }).waitFor();
  const { stdout } = await cli(["status", `${proxy.config.adminPort}`, "--token", "token"]);
  for (const [name, state] of Object.entries(states))
    expect(stdout).toMatch(new RegExp(`^${name} .* ${state}\\b`, "m"));
  expect(stdout).toMatch(/^Mixer .*127.0.0.66 causes/m);
  expect(stdout).toMatch(/^Oven .*read holding 1180-1195: exception 02/m);

  // The narrowest window that still has a table.
  await page.setViewportSize({ width: 1160, height: 700 });
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(1160);

  await page.getByRole("link", { name: "Mixer" }).click();
  const firstRow = (section, text = "") =>
    page.locator(`#${section} tbody tr`, { hasText: text }).first().textContent();
  expect(await firstRow("clients")).toStartWith("127.0.0.66");
  expect(await firstRow("blocks", "02 ×")).toContain("read holding 1180-1187by 127.0.0.12");
  expect(await firstRow("writes")).toMatch(/write holding 1072 = 1234.*127.0.0.13.*acknowledged/);
  for (const kind of ["read", "written", "refused", "cached", "tagged"])
    expect(await page.locator(`#map rect.${kind}`).first().isVisible()).toBe(true);

  // The figures move on, and advice that is selected for copying stays selected.
  await page.locator("#advice pre").selectText();
  const before = await firstRow("clients");
  await until(async () => (await firstRow("clients")) !== before);
  expect(await page.evaluate(() => String(getSelection()))).toContain('"cacheRanges"');
  await page.setViewportSize({ width: 340, height: 700 });
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(340);
  expect(await page.locator("#advice pre").evaluate((pre) => pre.scrollWidth - pre.clientWidth)).toBe(0);
  await page.getByRole("link", { name: "Advice", exact: true }).click();
  expect(Math.abs((await page.locator("#advice").boundingBox()).y)).toBeLessThan(100);
  await page.setViewportSize({ width: 810, height: 700 });
  expect(await page.locator("#clients thead").isVisible()).toBe(true);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(810);
  await page.getByRole("link", { name: "All PLCs" }).click();
  await page.getByRole("heading", { name: "of 12 PLCs need attention" }).waitFor();
  expect([new Set(seen.urls), seen.errors]).toEqual([new Set(["127.0.0.1"]), []]);
});

const refreshed = async (page) => {
  await page.waitForResponse((response) => response.request().resourceType() === "fetch");
  await Bun.sleep(200);
};

test("a selection, the focus, a click and a typed address outlast a refresh, and the row changes all the same", async () => {
  await using stack = new AsyncDisposableStack();
  const { proxy, devices } = await plant(stack, ["Mixer", "Oven"]);
  const { page } = await open(stack, proxy);
  const row = (name) => page.locator("tr", { hasText: name });
  await row("Mixer").getByRole("link").focus();
  await row("Mixer").getByRole("link").selectText();
  devices[0][Symbol.dispose]();
  await row("Mixer").getByText("Down", { exact: true }).waitFor();
  expect(await page.evaluate(() => document.activeElement.textContent)).toBe("Mixer");
  await row("Mixer").locator("path.fault").waitFor();
  await row("Oven").getByRole("link").selectText();
  await refreshed(page);
  expect(await page.evaluate(() => String(getSelection()))).toBe("Oven");

  await page.evaluate(() => getSelection().empty());
  await row("Palletiser").getByRole("link").hover();
  await page.mouse.down();
  devices[1][Symbol.dispose]();
  await refreshed(page);
  await page.mouse.up();
  await page.getByRole("heading", { name: "Palletiser" }).waitFor();
  expect(await page.locator("#history tbody tr").textContent()).toMatch(/^Down.*refused.*\d\d:\d\d:\d\dstill/);

  await page.getByLabel("Address").fill("1072");
  await page.getByRole("button", { name: "Find" }).focus();
  await refreshed(page);
  await page.keyboard.press("Enter");
  await page.waitForURL(/table=holding&address=1072/);
});

test("it keeps up with slow replies, asks for a new token, and leads back from a wrong address", async () => {
  await using stack = new AsyncDisposableStack();
  const { proxy, devices } = await plant(stack, ["Mixer"]);
  const { page } = await open(stack, proxy);
  const root = new URL(page.url());
  await page.goto(`${root}plcs/Mixer/`);
  await page.getByRole("heading", { name: "Mixer" }).waitFor();
  await page.goto(`${root}plcs/Nothing/traffic.json`);
  await page.getByRole("link", { name: "All PLCs" }).click();
  await page.getByRole("heading", { name: "1 of 2 PLCs" }).waitFor();

  await page.route("**/*", (route) => Bun.sleep(3500).then(() => route.continue()));
  devices[0][Symbol.dispose]();
  await page.getByRole("heading", { name: "2 of 2 PLCs" }).waitFor();
  expect(await page.locator("#lost").isVisible()).toBe(false);
  await page.unrouteAll({ behavior: "wait" });
  await proxy.reload({ ...proxy.config, adminToken: "another" });
  await page.getByRole("link", { name: "Enter the token" }).waitFor();
});

test("on a phone three troubled PLCs are in view, nothing is broken or too small, and errors stand apart", async () => {
  await using stack = new AsyncDisposableStack();
  const { proxy, devices } = await plant(stack, ["Mixer", "Oven", "Filler"]);
  const { page } = await open(stack, proxy);
  await page.setViewportSize({ width: 360, height: 640 });
  for (const device of devices.slice(0, 2)) device[Symbol.dispose]();
  await page.getByRole("heading", { name: "3 of 4 PLCs" }).waitFor();
  const third = await page.locator("tbody tr").nth(2).locator("b").boundingBox();
  expect(third.y + third.height).toBeLessThan(640);
  const flaws = () => {
    const small = [...document.querySelectorAll("main a, footer a")]
      .filter((a) => a.offsetHeight < 44)
      .map((a) => a.textContent);
    const texts = document.createTreeWalker(document.querySelector("main"), NodeFilter.SHOW_TEXT);
    for (let node = texts.nextNode(); node; node = texts.nextNode()) {
      for (const { 0: address, index } of node.data.matchAll(/127\.[\d.:]*\d/g)) {
        const range = new Range();
        range.setStart(node, index);
        range.setEnd(node, index + address.length);
        if (range.getClientRects().length > 1) small.push(address);
      }
    }
    return [small, document.documentElement.scrollWidth];
  };
  expect(await page.evaluate(flaws)).toEqual([[], 360]);
  await page.getByRole("link", { name: "Mixer" }).click();
  expect(await page.evaluate(flaws)).toEqual([[], 360]);

  proxy.folder.write("mbproxy.json", JSON.stringify({ ...proxy.config, logLevel: "loud", auditMaxMegabytes: -1 }));
  await page.locator(".notice li").nth(1).waitFor();
  await proxy.stop();
  await page.getByText("Lost contact").waitFor();
  expect(await page.locator("main").evaluate((main) => getComputedStyle(main).opacity)).toBe("1");
});

if (SCREENSHOTS) {
  test("pictures, after a minute of traffic", async () => {
    await using stack = new AsyncDisposableStack();
    const proxy = await troubledPlant(stack);
    await Bun.sleep(62_000);
    const { page } = await open(stack, proxy);
    expect(await page.locator("tbody tr").count()).toBe(12);
    const above = async (locator) => ({ x: 0, y: 0, width: 1300, height: (await locator.boundingBox()).y });
    const clip = await above(page.locator("tbody tr").nth(8));
    await page.screenshot({ path: `${SCREENSHOTS}/status-page.png`, fullPage: true, clip });
    await page.getByRole("link", { name: "Mixer" }).click();
    await page.locator("#advice pre").waitFor();
    await page.screenshot({ path: `${SCREENSHOTS}/plc-page-whole.png`, fullPage: true });
    await page.screenshot({
      path: `${SCREENSHOTS}/plc-page.png`,
      fullPage: true,
      clip: await above(page.locator("#blocks")),
    });
    await page.emulateMedia({ colorScheme: "dark" });
    await page.setViewportSize({ width: 380, height: 900 });
    await page.screenshot({ path: `${SCREENSHOTS}/plc-phone.png`, fullPage: true });
    await page.getByRole("link", { name: "All PLCs" }).click();
    await page.screenshot({ path: `${SCREENSHOTS}/phone.png` });
    await proxy.stop();
    await page.getByText("Lost contact").waitFor();
    await page.screenshot({ path: `${SCREENSHOTS}/lost.png` });
  });
}

test("under a path prefix, as behind Home Assistant's ingress, every link and refresh stays under it", async () => {
  await using stack = new AsyncDisposableStack();
  const { proxy, devices } = await plant(stack, ["Mixer", HOSTILE]);
  const PREFIX = "/api/hassio_ingress/abc";
  const [strays, headers] = [[], { Authorization: "Bearer token", Accept: "text/html" }];
  const ingress = Bun.serve({
    hostname: LOOPBACK,
    port: 0,
    fetch({ url }) {
      const { pathname, search } = new URL(url);
      if (pathname.startsWith(`${PREFIX}/`)) return proxy.fetch(pathname.slice(PREFIX.length) + search, { headers });
      strays.push(pathname);
      return new Response(null, { status: 404 });
    },
  });
  stack.defer(() => ingress.stop(true));
  const { page, seen } = await open(stack, proxy);
  const home = `${ingress.url.origin}${PREFIX}/`;
  const outside = async () => {
    const targets = await page.evaluate(() =>
      [...document.querySelectorAll("a,form")].map((each) => each.href ?? each.action),
    );
    return targets.filter((target) => !target.startsWith(home));
  };
  await page.goto(`${home}plcs/nobody`);
  await page.getByRole("link", { name: "All PLCs" }).click();
  expect([page.url(), await outside()]).toEqual([home, []]);
  await page.getByRole("link", { name: HOSTILE }).click();
  await page.getByRole("link", { name: "All PLCs" }).waitFor();
  expect(await outside()).toEqual([]);
  await page.getByRole("link", { name: "All PLCs" }).click();
  devices[0][Symbol.dispose]();
  await page.getByRole("heading", { name: "2 of 3 PLCs need attention" }).waitFor();
  expect([strays, seen.errors]).toEqual([[], []]);
});

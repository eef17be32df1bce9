// The status page in a real browser. With SCREENSHOTS set to a folder, it leaves pictures there.
import { expect, test } from "bun:test";
import { chromium } from "playwright-core";
import { entryFor, ProxyProcess, requireProgram } from "../support/process.ts";
import { freePort, TcpPlc } from "../support/tcp.ts";
import { read } from "../support/wire.ts";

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

async function open(stack, proxy) {
  const browser = stack.use(await chromium.launch({ executablePath: CHROMIUM, args: ["--disable-gpu"] }));
  const page = await browser.newPage({ viewport: { width: 1150, height: 660 } });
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

  await page.waitForFunction(() => Number(document.querySelector("tr.ok").cells[3].textContent) > 0);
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

if (SCREENSHOTS) {
  test("pictures, after a minute of traffic", async () => {
    await using stack = new AsyncDisposableStack();
    const { proxy } = await plant(stack, ["Mixer 1", "Mixer 2", "Oven", "Filler", "Labeller"]);
    await Bun.sleep(62_000);
    const { page } = await open(stack, proxy);
    expect(await page.locator("tbody tr").count()).toBe(6);
    await page.screenshot({ path: `${SCREENSHOTS}/status-page.png`, fullPage: true });
    await page.emulateMedia({ colorScheme: "dark" });
    await page.setViewportSize({ width: 380, height: 900 });
    await proxy.stop();
    await page.screenshot({ path: `${SCREENSHOTS}/phone.png` });
    await page.getByText("Lost contact").waitFor();
    await page.screenshot({ path: `${SCREENSHOTS}/lost.png` });
  });
}

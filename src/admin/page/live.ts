// The pages' script. Its source text is sent to the browser, so it may use nothing from outside its own body.

interface Element {
  textContent: string;
  className: string;
  hidden: boolean;
  tagName: string;
  dateTime: string;
}
interface Page {
  title: string;
  body: Element;
  querySelector(selector: string): Element;
  querySelectorAll(selector: string): Iterable<Element>;
}
declare const document: Page;
declare const location: { origin: string; pathname: string; search: string };
declare const DOMParser: new () => { parseFromString(text: string, type: "text/html"): Page };
declare const Idiomorph: { morph(old: Element, fresh: Element, options: object): void };
declare function addEventListener(type: string, listener: () => void): void;

/**
 * The server draws the page, so staying live is fetching it again. Only what differs is changed, which leaves a
 * selection, the focus and a scrolled list as they are.
 */
export function live(localTime: (timeUtc: string) => string): void {
  const [PERIOD_MS, STALE_MS, PATIENCE_MS] = [2000, 10_000, 60_000];
  let heardAt = new Date();
  let released = Promise.resolve();
  let release = (): void => {};
  // Rows may change places, and what is being clicked or dragged must stay under the pointer.
  addEventListener("pointerdown", () => {
    released = new Promise((resolve) => {
      release = resolve;
      setTimeout(resolve, STALE_MS / 2);
    });
  });
  for (const type of ["pointerup", "pointercancel"]) addEventListener(type, () => setTimeout(release));

  const localise = (page: Page): void => {
    for (const time of page.querySelectorAll("time")) time.textContent = localTime(time.dateTime);
  };
  const tell = (trouble: string, needsToken = false): void => {
    const notice = trouble && `${trouble} These figures are from ${heardAt.toLocaleTimeString()}. `;
    const text = document.querySelector("#lost span");
    if (text.textContent !== notice) text.textContent = notice;
    document.querySelector("#lost").hidden = !trouble;
    document.querySelector("#lost a").hidden = !needsToken;
    document.body.className = trouble && "stale";
    if (trouble) document.title = "Out of date · mbproxy";
  };
  const refresh = async (): Promise<void> => {
    const slow = setTimeout(() => tell("mbproxy is slow to answer."), STALE_MS);
    try {
      // Not `location.href`, which fetch refuses when it holds a password.
      const url = location.origin + location.pathname + location.search;
      const response = await fetch(url, { headers: { "X-Refresh": "1" }, signal: AbortSignal.timeout(PATIENCE_MS) });
      const page = new DOMParser().parseFromString(await response.text(), "text/html");
      clearTimeout(slow);
      if (response.status === 401) {
        tell("mbproxy now needs a token.", true);
      } else if (response.status === 404) {
        tell("This PLC is no longer in the config.");
      } else {
        if (!response.ok || !page.querySelector("main")) throw new Error();
        localise(page);
        await released;
        const beforeNodeMorphed = (old: Element): boolean => old.tagName !== "FORM";
        Idiomorph.morph(document.querySelector("main"), page.querySelector("main"), {
          callbacks: { beforeNodeMorphed },
        });
        heardAt = new Date();
        tell("");
        document.title = page.title;
      }
    } catch {
      clearTimeout(slow);
      tell("Lost contact with mbproxy, and trying again.");
    }
    setTimeout(refresh, PERIOD_MS);
  };
  localise(document);
  setTimeout(refresh, PERIOD_MS);
}

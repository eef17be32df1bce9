// The page's script. Its source text is sent to the browser, so it may use nothing from outside its own body.

interface Node {
  textContent: string;
  className: string;
  replaceWith(node: Node): void;
}
interface Page {
  title: string;
  body: Node;
  querySelector(selector: string): Node | null;
}
declare const document: Page;
declare const location: { origin: string; pathname: string };
declare const DOMParser: new () => { parseFromString(text: string, type: "text/html"): Page };

/** The server draws the page, so staying live is fetching it again. */
export function live(): void {
  let heardAt = new Date();
  const refresh = async (): Promise<void> => {
    let notice = "";
    try {
      // Not `location.href`, which fetch refuses when it holds a password.
      const response = await fetch(location.origin + location.pathname, { signal: AbortSignal.timeout(3000) });
      const page = new DOMParser().parseFromString(await response.text(), "text/html");
      const main = page.querySelector("main");
      if (!response.ok || !main) throw new Error();
      document.querySelector("main")?.replaceWith(main);
      document.title = page.title;
      heardAt = new Date();
    } catch {
      notice = `Lost contact with mbproxy. These figures are from ${heardAt.toLocaleTimeString()}. Trying again…`;
      document.title = "No contact · mbproxy";
    }
    const banner = document.querySelector("#lost");
    if (banner && banner.textContent !== notice) banner.textContent = notice;
    document.body.className = notice && "stale";
    setTimeout(refresh, 2000);
  };
  setTimeout(refresh, 2000);
}

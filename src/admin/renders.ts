let lastTurn: Promise<void> = Promise.resolve();

/** Resolves in a round of the event loop that no other caller has, so that a crowd of readers is served between requests. */
export function nextTurn(): Promise<void> {
  lastTurn = lastTurn.then(() => new Promise((resolve) => setImmediate(resolve)));
  return lastTurn;
}

/**
 * Makes the status port's replies one at a time, and leaves the thread to Modbus between them for as long as each took.
 * Those who ask for the same thing before it is made all get the one copy.
 */
export class Renders {
  private readonly waiting = new Map<string, Promise<Uint8Array<ArrayBuffer>>>();
  private last: Promise<unknown> = Promise.resolve();
  private freeAt = 0;

  of(key: string, render: () => string): Promise<Uint8Array<ArrayBuffer>> {
    const known = this.waiting.get(key);
    if (known) return known;
    const made = this.last.then(async () => {
      const restMs = this.freeAt - performance.now();
      if (restMs >= 1) await Bun.sleep(restMs);
      await nextTurn();
      const startedAt = performance.now();
      this.waiting.delete(key);
      const bytes = Buffer.from(render());
      this.freeAt = 2 * performance.now() - startedAt;
      return bytes;
    });
    this.waiting.set(key, made);
    this.last = made.catch(() => {});
    return made;
  }
}

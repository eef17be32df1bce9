/**
 * Which config may have been in force when. A version counts from the saving of its file until the proxy has said
 * that the next one is in force, so two overlap while a reload is under way.
 */
export class Timeline {
  versions = [];

  /** Returns the function to call once the proxy has applied it. */
  propose(plcs) {
    const previous = this.versions.at(-1);
    const byPort = new Map(plcs.map((plc) => [plc.listenPort, { ...plc }]));
    this.versions.push({ number: this.versions.length, from: performance.now(), until: Infinity, byPort });
    return () => {
      if (previous) previous.until = performance.now();
    };
  }

  /** Where a port may have led from `time` until now, oldest first. `plc` is undefined while it led nowhere. */
  since(time, port) {
    const first = this.versions.findLastIndex(({ until }) => until < time) + 1;
    return this.versions.slice(first).map(({ number, from, byPort }) => ({ number, from, plc: byPort.get(port) }));
  }

  /** The ports that are open whether or not a reload under way has been applied. */
  get openPorts() {
    const ports = [...this.versions.at(-1).byPort.keys()];
    return ports.filter((port) => this.since(performance.now(), port).every(({ plc }) => plc));
  }
}

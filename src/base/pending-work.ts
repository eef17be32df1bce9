export interface Task {
  /** Only `PendingWork` writes these two. */
  isPending: boolean;
  nextPending: Task | undefined;
  work(): void;
}

/** A linked list, since every request passes here four times and shifting an array is slower. */
class TaskList {
  first: Task | undefined = undefined;
  private last: Task | undefined = undefined;

  add(task: Task): void {
    if (task.isPending) return;
    task.isPending = true;
    if (this.last) this.last.nextPending = task;
    else this.first = task;
    this.last = task;
  }

  /** What is added meanwhile waits for the next round. */
  runEach(): void {
    const { last } = this;
    for (let task = this.first; task; task = task === last ? undefined : this.first) {
      this.first = task.nextPending;
      if (!this.first) this.last = undefined;
      task.nextPending = undefined;
      task.isPending = false;
      task.work();
    }
  }
}

/**
 * What the current event has made possible, done before the event returns. Tasks never run inside each other, and
 * devices are fed before clients are answered, so that a PLC works while the proxy writes its replies.
 */
export class PendingWork {
  private readonly forDevices = new TaskList();
  private readonly forClients = new TaskList();
  private isRunning = false;

  addForDevice(task: Task): void {
    this.forDevices.add(task);
  }

  addForClient(task: Task): void {
    this.forClients.add(task);
  }

  /** Makes a change that no task may see half done. */
  runAfter(change: () => void): void {
    this.addForDevice({ isPending: false, nextPending: undefined, work: change });
    this.run();
  }

  /** Every handler of a socket or a timer ends here. */
  run(): void {
    if (this.isRunning) return;
    this.isRunning = true;
    try {
      while (this.forDevices.first || this.forClients.first) {
        this.forDevices.runEach();
        this.forClients.runEach();
      }
    } finally {
      this.isRunning = false;
    }
  }
}

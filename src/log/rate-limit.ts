import { LRUCache } from "lru-cache";
import { Alarm, type Clock } from "../base/clock.ts";

export const WINDOW_MS = 60_000;
export const MESSAGES_PER_WINDOW = 5;
/** Topics come and go with PLCs' names, so the least recently used are forgotten. */
const MAX_TOPICS = 8192;

interface Window {
  openedAt: number;
  messages: Set<string>;
  suppressed: number;
}

/** Gateways log to flash. Per topic and minute, a message passes once, and a few different ones at most. */
export class RateLimit {
  private readonly windows = new LRUCache<string, Window>({ maxSize: MAX_TOPICS, sizeCalculation: () => 1 });

  /** Undefined if the line is to be held back; otherwise how many were since the last one that passed. */
  admit(topic: string, message: string, now: number): number | undefined {
    const window = this.windows.get(topic) ?? { openedAt: now, messages: new Set<string>(), suppressed: 0 };
    this.windows.set(topic, window);
    if (now - window.openedAt >= WINDOW_MS) {
      window.openedAt = now;
      window.messages.clear();
    }
    if (window.messages.has(message) || window.messages.size >= MESSAGES_PER_WINDOW) {
      window.suppressed++;
      return undefined;
    }
    window.messages.add(message);
    const { suppressed } = window;
    window.suppressed = 0;
    return suppressed;
  }
}

export const STATE_SETTLES_MS = 10_000;

/** A state that the limit has held back is written after all once it has lasted, so that the log's last word is true. */
export class HeldStates {
  /** By what they are the state of, oldest first. */
  private readonly held = new Map<string, { readonly write: () => void; readonly dueAt: number }>();
  private readonly alarm: Alarm;

  constructor(private readonly clock: Clock) {
    this.alarm = new Alarm(clock, () => this.release(clock.now()));
  }

  hold(subject: string, write: () => void): void {
    this.held.set(subject, { write, dueAt: this.clock.now() + STATE_SETTLES_MS });
    this.alarm.ringIn(STATE_SETTLES_MS);
  }

  drop(subject: string): void {
    this.held.delete(subject);
  }

  release(upTo: number): void {
    this.alarm.clear();
    for (const [subject, { write, dueAt }] of this.held) {
      if (dueAt > upTo) {
        this.alarm.ringBy(dueAt);
        return;
      }
      this.held.delete(subject);
      write();
    }
  }
}

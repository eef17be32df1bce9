import { expect, test } from "bun:test";
import { RateLimit } from "../../src/log/rate-limit.ts";

test("a message passes once a minute, and then tells how many were held back", () => {
  const limit = new RateLimit();
  const results = [0, 1, 59_999, 60_000, 60_001].map((now) => limit.admit("timeout", "no reply", now));
  expect(results).toEqual([0, undefined, undefined, 2, undefined]);
});

test("five different messages pass on one topic, and other topics are not affected", () => {
  const limit = new RateLimit();
  expect([..."abcdef"].map((message) => limit.admit("refused", message, 0))).toEqual([0, 0, 0, 0, 0, undefined]);
  expect(limit.admit("timeout", "a", 0)).toBe(0);
});

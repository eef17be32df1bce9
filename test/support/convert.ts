import { expect } from "bun:test";
import { loadValue } from "../../src/config/load.ts";
import { convertFile } from "../../src/convert/convert.ts";

/** Converts a file's text. The result must be valid, and `plcs` is what it resolves to. */
export function convert(text, name = "old.yml") {
  const conversion = convertFile(Buffer.from(text), name, () => {});
  const { config, errors } = loadValue(conversion.document);
  expect(errors).toEqual([]);
  return { ...conversion, plcs: config.plcs };
}

/** The key that each reported line is about. */
export const pathsOf = (lines) => lines.map((line) => line.split(/[: ]/)[0]);

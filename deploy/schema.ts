// Prints the JSON Schema that editors use, made from the schema that the proxy uses.
import { toJsonSchema } from "@valibot/to-json-schema";
import { getDescription } from "valibot";
import { configSchema } from "../src/config/schema.ts";

export function jsonSchema(): object {
  // What JSON Schema cannot say, such as that an address is octal, is left to `mbproxy check`.
  const schema = toJsonSchema(configSchema, {
    typeMode: "input",
    errorMode: "ignore",
    // The converter stops at a transform, and so would miss the description that follows one.
    overrideSchema: ({ valibotSchema, jsonSchema }) => {
      const description = getDescription(valibotSchema);
      return description ? { ...jsonSchema, description } : undefined;
    },
  });
  return { title: "mbproxy config", ...schema, allowComments: true, allowTrailingCommas: true };
}

if (import.meta.main) console.log(JSON.stringify(jsonSchema(), null, 2));

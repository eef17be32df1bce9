import manifest from "../../package.json" with { type: "json" };

export const VERSION: string = manifest.version;
/** Set by the build, or by the npm package's launcher. */
export const COMMIT: string = process.env.MBPROXY_COMMIT || "source";

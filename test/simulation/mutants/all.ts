// Faults to put into a copy of the source on purpose. `kind` is the violation that the checker must then report.
// Each edit is a file under src, a text that stands in it exactly once, and what to put in its place. A fault with
// `isSteady` shows only in a run of steady polling.

import { CACHING } from "../../differential/cached-mutants.ts";
import { GUESSES } from "../../differential/mutants.ts";
import { ACCESS } from "./access.ts";
import { DEVICES } from "./devices.ts";
import { GUARDS } from "./guards.ts";
import { PROMISES } from "./promises.ts";
import { SCHEDULING } from "./scheduling.ts";

export const MUTANTS = [...GUESSES, ...CACHING, ...GUARDS, ...PROMISES, ...SCHEDULING, ...DEVICES, ...ACCESS];

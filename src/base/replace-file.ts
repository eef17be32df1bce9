import { open, rename, rm } from "node:fs/promises";
import { dirname } from "node:path";

/**
 * A crash or a power cut at any point leaves the old file or the new one, whole. The new one is its owner's alone, unless
 * it is to be `like` another.
 */
export async function replaceFile(
  path: string,
  text: string,
  like?: { readonly mode: number; readonly uid: number; readonly gid: number },
): Promise<void> {
  const temporary = `${path}.tmp`;
  await rm(temporary, { force: true });
  try {
    {
      await using file = await open(temporary, "wx", 0o600);
      await file.writeFile(text);
      if (like) await file.chown(like.uid, like.gid).then(() => file.chmod(like.mode));
      await file.sync();
    }
    await rename(temporary, path);
  } catch (error) {
    await rm(temporary, { force: true });
    throw error;
  }
  if (process.platform === "win32") return;
  await using folder = await open(dirname(path), "r");
  await folder.sync();
}

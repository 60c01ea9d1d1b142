import { constants, readdirSync, readFileSync, readlinkSync, realpathSync, statSync } from 'node:fs';
import { basename } from 'node:path';
import { Groups } from './groups.js';
import { type Listed, listedOf } from './listing.js';

const FRESH_MILLIS = 1000;

/** Processes come and go, and those of other users are closed to us. */
function orNothing<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}

/** Tells which files some process has open for writing, from /proc. On other systems than Linux it knows of none. */
export class OpenFiles {
  /** Descriptors, as paths under /proc, by the name of their file. */
  private scan: { readonly at: number; readonly byName: Groups<string> } | undefined;
  /** The descriptor that was found for a file's id. While it stays open, no scan is needed. */
  private readonly writers = new Map<string, string>();

  /** Makes the next question look at all processes again. */
  forget(): void {
    this.scan = undefined;
  }

  hasWriter(file: Listed, now: number): boolean {
    const known = this.writers.get(file.id);
    if (known && writes(known, file)) return true;
    if (!this.scan || Math.abs(now - this.scan.at) >= FRESH_MILLIS) this.scan = { at: now, byName: scanDescriptors() };
    const name = basename(orNothing(() => realpathSync(file.path)) ?? file.path);
    const writer = this.scan.byName.get(name).find((descriptor) => writes(descriptor, file));
    if (writer) this.writers.set(file.id, writer);
    else this.writers.delete(file.id);
    return writer !== undefined;
  }
}

/** Only links are read, since a `stat` of every open file could hang on a network drive that is down. */
function scanDescriptors(): Groups<string> {
  const byName = new Groups<string>();
  for (const pid of orNothing(() => readdirSync('/proc')) ?? []) {
    if (!/^\d+$/.test(pid)) continue;
    for (const number of orNothing(() => readdirSync(`/proc/${pid}/fd`)) ?? []) {
      const descriptor = `/proc/${pid}/fd/${number}`;
      const target = orNothing(() => readlinkSync(descriptor));
      if (target?.startsWith('/')) byName.add(basename(target), descriptor);
    }
  }
  return byName;
}

function writes(descriptor: string, { path, id }: Listed): boolean {
  const info = orNothing(() => readFileSync(descriptor.replace('/fd/', '/fdinfo/'), 'latin1'));
  const flags = Number.parseInt(/^flags:\s*(\d+)/m.exec(info ?? '')?.[1] ?? '0', 8);
  const isWritable = (flags & (constants.O_WRONLY | constants.O_RDWR)) !== 0;
  return isWritable && orNothing(() => listedOf(path, statSync(descriptor)).id) === id;
}

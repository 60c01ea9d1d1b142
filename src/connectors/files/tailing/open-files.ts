import { constants, readdirSync, readFileSync, readlinkSync, realpathSync, statSync } from 'node:fs';
import { basename } from 'node:path';
import { type FileStat, toFileStat } from '../discovery/file-stat.js';
import { MultiMap } from '../multi-map.js';

const MAX_SCAN_AGE_MILLIS = 1000;

/** Reading /proc can fail: processes come and go, and those of other users are closed to us. */
function ignoringErrors<T>(call: () => T): T | undefined {
  try {
    return call();
  } catch {
    return undefined;
  }
}

/** Tells which files some process has open for writing, from /proc. On other systems than Linux it knows of none. */
export class OpenFiles {
  /** Descriptors, as paths under /proc, by the name of their file. */
  private scan: { readonly at: number; readonly byName: MultiMap<string> } | undefined;
  /** The descriptor that was found for a file's id. While it stays open, no scan is needed. */
  private readonly writers = new Map<string, string>();

  invalidate(): void {
    this.scan = undefined;
  }

  hasWriter(file: FileStat, now: number): boolean {
    const cached = this.writers.get(file.id);
    if (cached && isWriting(cached, file)) return true;
    if (!this.scan || Math.abs(now - this.scan.at) >= MAX_SCAN_AGE_MILLIS)
      this.scan = { at: now, byName: scanDescriptors() };
    const name = basename(ignoringErrors(() => realpathSync(file.path)) ?? file.path);
    const writer = this.scan.byName.get(name).find((descriptor) => isWriting(descriptor, file));
    if (writer) this.writers.set(file.id, writer);
    else this.writers.delete(file.id);
    return writer !== undefined;
  }
}

/** Only links are read, since a `stat` of every open file could hang on a network drive that is down. */
function scanDescriptors(): MultiMap<string> {
  const byName = new MultiMap<string>();
  for (const pid of ignoringErrors(() => readdirSync('/proc')) ?? []) {
    if (!/^\d+$/.test(pid)) continue;
    for (const number of ignoringErrors(() => readdirSync(`/proc/${pid}/fd`)) ?? []) {
      const descriptor = `/proc/${pid}/fd/${number}`;
      const target = ignoringErrors(() => readlinkSync(descriptor));
      if (target?.startsWith('/')) byName.add(basename(target), descriptor);
    }
  }
  return byName;
}

function isWriting(descriptor: string, { path, id }: FileStat): boolean {
  const info = ignoringErrors(() => readFileSync(descriptor.replace('/fd/', '/fdinfo/'), 'latin1'));
  const flags = Number.parseInt(/^flags:\s*(\d+)/m.exec(info ?? '')?.[1] ?? '0', 8);
  const isWritable = (flags & (constants.O_WRONLY | constants.O_RDWR)) !== 0;
  return isWritable && ignoringErrors(() => toFileStat(path, statSync(descriptor)).id) === id;
}

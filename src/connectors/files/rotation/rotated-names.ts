import { basename, dirname, extname, join } from 'node:path';
import { listNames } from '../discovery/file-stat.js';

function withoutExtension(path: string): string {
  return path.slice(0, path.length - extname(path).length);
}

/** A name without what a rotation changes: app.log.1, app-2024.log and app.log.2.gz all give app. */
function stemOf(path: string): string {
  return basename(path).replace(/(?<=.)[.-].*/, '');
}

/** app.log.1 and app-2024.log extend app.log, but day-10 does not extend day-1. */
export function extendsName(from: string, to: string): boolean {
  const stem = withoutExtension(from);
  return to.startsWith(stem) && /^[._-]/.test(to.slice(stem.length));
}

/** The paths that a file may have had before a rotation or gzip: app.log.1 and app.log for app.log.1.gz. */
export function earlierPathsOf(path: string): string[] {
  return [...new Set([path, withoutExtension(path), withoutExtension(withoutExtension(path))])];
}

/** `a.csv.gz` for `a.csv`, and the other way round. */
export function toggleGz(path: string): string {
  return path.endsWith('.gz') ? path.slice(0, -3) : `${path}.gz`;
}

/** The existing names beside `paths` that a rotation may have given them. Each folder is listed once. */
export function siblingsOf(paths: readonly string[]): string[] {
  const stemsIn = new Map<string, Set<string>>();
  for (const path of paths)
    stemsIn.set(dirname(path), (stemsIn.get(dirname(path)) ?? new Set<string>()).add(stemOf(path)));
  return [...stemsIn].flatMap(([folder, stems]) => {
    const lengths = [...new Set([...stems].map((stem) => stem.length))];
    return listNames(folder)
      .filter((name) => lengths.some((length) => stems.has(name.slice(0, length))))
      .map((name) => join(folder, name));
  });
}

import type { Commit } from '../checkpoint/records.js';
import type { Disk } from '../contracts/storage.js';
import type { QueryPlan } from './plan.js';

/**
 * Names each sink by its type and a number. Sinks may be added, removed, reordered and moved, so one that knows its
 * receipt keeps that name. The others take the names that are left, in order, and then new ones.
 */
export async function nameSinks(
  sinks: QueryPlan['sinks'],
  receipts: Commit['receipts'],
  disk: Disk,
): Promise<string[]> {
  const names: string[] = [];
  const unclaimed = (type: string): string[] =>
    Object.keys(receipts).filter((name) => name.startsWith(`${type}-`) && !names.includes(name));
  for (const [i, sink] of sinks.entries())
    for (const name of unclaimed(sink.type))
      if (!names[i] && (await sink.wrote?.(receipts[name], disk))) names[i] = name;
  for (const [i, { type }] of sinks.entries()) {
    let number = 0;
    while (names.includes(`${type}-${number}`) || `${type}-${number}` in receipts) number++;
    names[i] ??= unclaimed(type)[0] ?? `${type}-${number}`;
  }
  return names;
}

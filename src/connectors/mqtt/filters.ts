// A topic filter is a topic whose levels may be wildcards: `+` for one level, and `#` at the end for any number.
import { MillraceError } from '../../base/errors.js';
import { invalidOption, toList } from '../../base/options.js';
import { quote } from '../../base/text.js';

const SHARE = /^\$share\/[^/+#]+\/(?=.)/;
const MAX_FILTER_BYTES = 2 ** 16 - 1;

/** Whether the broker deals this subscription's messages out among several clients. */
export function isShared(filter: string): boolean {
  return filter.startsWith('$share/');
}

export function checkFilters(topic: string | readonly string[]): readonly string[] {
  const filters = Array.from(toList(topic));
  if (filters.length === 0)
    throw invalidOption('topic', topic, "a topic such as 'sensors/#', or a list of at least one");
  for (const [i, filter] of filters.entries()) {
    if (!isValid(filter))
      throw invalidOption(
        'topic',
        filter,
        "a topic such as 'sensors/+/state', where + is a whole level, and # the last",
      );
    const other = filters.slice(0, i).find((earlier) => overlap(earlier, filter));
    if (other === undefined) continue;
    throw new MillraceError(
      'INVALID_OPTION',
      `The topics ${quote(other)} and ${quote(filter)} can match the same message, which the broker may then send twice.\n` +
        'Give one topic that covers both, and filter the rows by $topic.',
    );
  }
  return filters;
}

function levelsOf(filter: string): string[] {
  return filter.replace(SHARE, '').split('/');
}

function isValid(filter: unknown): boolean {
  if (typeof filter !== 'string' || filter === '' || filter.includes('\0')) return false;
  if (Buffer.byteLength(filter) > MAX_FILTER_BYTES || (isShared(filter) && !SHARE.test(filter))) return false;
  return levelsOf(filter).every(
    (level, i, all) => level === '+' || (level === '#' && i === all.length - 1) || !/[+#]/.test(level),
  );
}

/** Whether some topic matches both filters. */
export function overlap(first: string, second: string): boolean {
  const [a, b] = [levelsOf(first), levelsOf(second)];
  // No wildcard matches the first level of the broker's own topics, such as $SYS.
  if (a[0].startsWith('$') !== b[0].startsWith('$')) return false;
  for (let i = 0; i < Math.max(a.length, b.length); i++) {
    if (a[i] === '#' || b[i] === '#') return true;
    if (i >= a.length || i >= b.length || (a[i] !== b[i] && a[i] !== '+' && b[i] !== '+')) return false;
  }
  return true;
}

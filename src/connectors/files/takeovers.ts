import { basename, resolve } from 'node:path';
import { plural } from '../../base/text.js';
import type { Warn } from '../../contracts/context.js';
import type { FileTree } from './file-tree.js';
import { warnOfEach } from './file-warnings.js';
import { addsToName } from './listing.js';
import { keptName, type Match } from './pairing.js';
import { twinOf } from './twins.js';

/** Warns of files that go on from the position of another, since each may be a new one that only starts the same. */
export function warnOfTakeovers(matches: readonly Match[], tree: FileTree, warn: Warn): void {
  const doubtful = matches.filter((match) => !keptName(match) && match.position.offset > 0 && !isMove(match, tree));
  warnOfEach(warn, doubtful, describeTakeover, (count) => [
    'takeovers',
    `The same holds for ${plural(count, 'more file')}.`,
  ]);
}

function describeTakeover({ file, position: { path, offset, line } }: Match): Parameters<Warn> {
  // In Parquet, both count rows.
  const skipped = offset === line ? plural(line, 'row') : `${plural(offset, 'byte')} (${plural(line, 'line')})`;
  return [
    `takeover ${file.path}`,
    `${file.path} starts with all that was read from ${path}, which has gone. It is taken for the same file, so the query skips its first ${skipped}. ` +
      'If those rows are new, put a copy of them beside it: that is read.',
  ];
}

/** Whether a rename or a rotation explains the new name. */
function isMove({ file, position }: Match, tree: FileTree): boolean {
  const from = position.path;
  const to = resolve(file.path);
  const isUntouched = position.stamp === file.stamp;
  if (to === twinOf(from)) return true;
  // In a large input, the folder that a file has moved to may be looked at later.
  if (position.gone) return isUntouched && basename(from) === basename(to);
  // Not being marked as gone proves little: a run that reads no rows commits no such mark.
  return isUntouched || tree.fileAt(from) !== undefined || addsToName(from, to);
}

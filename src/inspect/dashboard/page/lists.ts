import type { Notice, Status, TaskStatus } from '../api.js';
import { badge, byId, type Column, empty, fill, html, table } from './dom.js';
import { backlogText } from './figures.js';
import { bytes, clock, count, instant, NONE } from './format.js';

const TASK_COLUMNS: readonly Column<TaskStatus>[] = [
  ['Task', 'tight', ({ name }) => name],
  ['Doing', '', ({ step, stuck }) => (stuck ? badge('rejected', `stuck: ${step}`) : step)],
  ['Batch', 'number', ({ batchId }) => (batchId === null ? NONE : count(batchId))],
  ['In', 'number', ({ counts }) => count(counts.inputRows)],
  ['Out', 'number', ({ counts }) => count(counts.outputRows)],
  ['Set aside', 'number', ({ counts }) => count(counts.rejectedRows + counts.lateRows)],
  ['Lag', 'number', ({ levels }) => backlogText(levels)],
  ['Watermark', 'number', ({ levels }) => (levels?.watermark ? instant(levels.watermark) : NONE)],
  ['State', 'number', ({ levels }) => (levels ? bytes(levels.stateBytes) : NONE)],
];

export function showLists({ group, tasks, rejects, warnings }: Status): void {
  byId('tasks-card').hidden = group === null;
  const inOrder = tasks.toSorted((a, b) => String(a.name).localeCompare(String(b.name), 'en', { numeric: true }));
  fill(
    byId('tasks'),
    tasks.length > 0 ? table(TASK_COLUMNS, inOrder) : empty('This process has no task, and stands by for one.'),
  );
  showNotes(byId('rejects'), rejects, 'No row has been rejected, or come late.', (row) => [
    html('p', '', badge(row.late ? 'late' : 'rejected'), row.message),
    html('code', '', row.text),
    footnote(row, `batch ${row.batchId}`, row.place),
  ]);
  showNotes(byId('warnings'), warnings, 'There are no warnings.', (note) => [
    html('p', '', note.message),
    footnote(note),
  ]);
}

function footnote({ at, task }: Notice, ...more: (string | null)[]): HTMLElement {
  return html('p', 'note', [clock(at), task, ...more].filter(Boolean).join(' · '));
}

function showNotes<Item>(
  box: HTMLElement,
  notes: readonly Item[],
  none: string,
  partsOf: (note: Item) => Node[],
): void {
  // Someone who is copying a row would lose the selection when the next row comes.
  const selection = getSelection();
  if (selection && !selection.isCollapsed && box.contains(selection.anchorNode)) return;
  const items = notes.toReversed().map((note) => html('li', '', ...partsOf(note)));
  fill(box, items.length > 0 ? html('ol', 'notes scroll', ...items) : empty(none));
}

import { ABSENT, NEWLINE, RETURN } from '../../formats/constants.js';
import { namedWidth } from '../../formats/csv/records.js';
import { kernel } from '../../formats/decoding/kernel.js';
import { splitRecords } from '../../formats/decoding/records.js';
import type { SniffHints } from '../../formats/inference/format-options.js';
import { frameWhole, type TextChunk } from '../reading/chunk-cutter.js';
import type { InputFile } from './input-file.js';
import { isSameFile } from './listing.js';
import type { FilePosition } from './position.js';
import type { Sign, WriterSigns } from './writer-signs.js';

/** Decides whether a file's last line is whole, though no line break ends it. */
export class LastLine {
  /** Why the line was left unread, if it was. */
  waitsFor: Sign | undefined;
  private fileSign: Promise<Sign | undefined> | undefined;

  static async of(file: InputFile, known: FilePosition | undefined, signs: WriterSigns): Promise<LastLine> {
    const flushesBlocks =
      known !== undefined &&
      isSameFile(file.listed, known.stamp) &&
      (known.flushesBlocks === true || (await hasGrownMidLine(file, known)));
    return new LastLine(file, signs, flushesBlocks, known?.renamedAt === file.listed.stamp);
  }

  private constructor(
    private readonly file: InputFile,
    private readonly signs: WriterSigns,
    /** See `FilePosition`. */
    readonly flushesBlocks: boolean,
    private readonly isRotated: boolean,
  ) {}

  /** As far as that can be told without knowing the format. */
  async mayBeWhole(): Promise<boolean> {
    this.fileSign ??= this.findSign();
    return !this.file.cutShort && !(await this.fileSign);
  }

  async isWhole(line: TextChunk, hints: SniffHints): Promise<boolean> {
    if (line.dialect.format === 'json' && isJsonObject(line.bytes())) return true;
    if (!(await this.mayBeWhole())) this.waitsFor = await this.fileSign;
    else if (this.isRotated || !lacksFields(line, hints)) return true;
    else this.waitsFor = this.signs.forAnHour(this.file, 'the line lacks fields');
    return !this.waitsFor && !this.file.cutShort;
  }

  private async findSign(): Promise<Sign | undefined> {
    const { file, signs } = this;
    // A logger goes on writing to a file that was renamed, until it is told to open the new one.
    if (this.isRotated) return signs.openWriter(file);
    return this.flushesBlocks ? signs.untilChanged('it has ended mid-line before') : signs.any(file);
  }
}

/** A writer that puts the line break before each row also leaves a last line without one, but never half a line. */
export async function hasGrownMidLine(file: InputFile, known: FilePosition): Promise<boolean> {
  const { offset, unfinishedAt = offset, torn, retry } = known;
  if (unfinishedAt === offset && !torn && !retry) return false;
  const [next] = await file.bytes(unfinishedAt, unfinishedAt + 1);
  return next !== undefined && next !== NEWLINE && next !== RETURN;
}

export function isJsonObject(line: Buffer): boolean {
  const text = line.toString().trim();
  return text.startsWith('{') && kernel().isJson(text);
}

/** Other rows of a CSV file may be short, and other points may have no time, but a last one that is so may be cut. */
function lacksFields({ dialect, bytes }: TextChunk, hints: SniffHints): boolean {
  const strict = dialect.format === 'csv' ? { ...dialect, minFields: namedWidth(dialect.header ?? dialect) } : dialect;
  const { table } = splitRecords(frameWhole(bytes(), strict), (name) => name === 'time');
  const hasTime = table.columns.get('time')?.kinds[table.count - 1] !== ABSENT;
  const lacks =
    table.rejectReasons.has(table.count - 1) ||
    (dialect.format === 'influx' && hints.time.includes('time') && !hasTime);
  table.recycle();
  return lacks;
}

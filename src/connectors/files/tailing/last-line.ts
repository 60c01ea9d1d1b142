import { ABSENT, NEWLINE, RETURN } from '../../../formats/constants.js';
import { namedWidth } from '../../../formats/csv/records.js';
import { kernel } from '../../../formats/decoding/kernel.js';
import { splitRecords } from '../../../formats/decoding/records.js';
import type { SniffHints } from '../../../formats/inference/format-options.js';
import { frameWhole, type TextChunk } from '../../reading/chunk-cutter.js';
import type { InputFile } from '../chunks/input-file.js';
import { hasSameInode } from '../discovery/file-stat.js';
import type { FilePosition } from '../stored-positions.js';
import type { WriterDetector, WriterSign } from './writer-detector.js';

/** Decides whether a file's last line is whole, though no line break ends it. */
export class LastLineRule {
  /** Why the line was left unread, if it was. */
  waitsFor: WriterSign | undefined;
  private fileSign: Promise<WriterSign | undefined> | undefined;

  static async of(file: InputFile, previous: FilePosition | undefined, writers: WriterDetector): Promise<LastLineRule> {
    const flushesBlocks =
      previous !== undefined &&
      hasSameInode(file.stat, previous.stamp) &&
      (previous.flushesBlocks === true || (await hasGrownMidLine(file, previous)));
    return new LastLineRule(file, writers, flushesBlocks, previous?.renamedAt === file.stat.stamp);
  }

  private constructor(
    private readonly file: InputFile,
    private readonly writers: WriterDetector,
    readonly flushesBlocks: boolean,
    private readonly isRotated: boolean,
  ) {}

  /** Answers as far as is possible before the file's format is known. */
  async mayBeWhole(): Promise<boolean> {
    this.fileSign ??= this.findSign();
    return !this.file.truncation && !(await this.fileSign);
  }

  async isWhole(line: TextChunk, hints: SniffHints): Promise<boolean> {
    if (line.dialect.format === 'json' && isJsonObject(line.bytes())) return true;
    if (!(await this.mayBeWhole())) this.waitsFor = await this.fileSign;
    else if (this.isRotated || !lacksFields(line, hints)) return true;
    else this.waitsFor = this.writers.forAnHour(this.file, 'the line lacks fields');
    return !this.waitsFor && !this.file.truncation;
  }

  private async findSign(): Promise<WriterSign | undefined> {
    const { file, writers } = this;
    // A logger goes on writing to a renamed file, until it is told to open the new one.
    if (this.isRotated) return writers.openWriter(file);
    return this.flushesBlocks ? writers.untilChanged('it has ended mid-line before') : writers.anySign(file);
  }
}

/** A writer that puts the line break before each row also leaves a last line without one, but never half a line. */
export async function hasGrownMidLine(file: InputFile, position: FilePosition): Promise<boolean> {
  const { offset, unfinishedAt = offset, torn, retry } = position;
  if (unfinishedAt === offset && !torn && !retry) return false;
  const [next] = await file.bytes(unfinishedAt, unfinishedAt + 1);
  return next !== undefined && next !== NEWLINE && next !== RETURN;
}

export function isJsonObject(line: Buffer): boolean {
  const text = line.toString().trim();
  return text.startsWith('{') && kernel().isJson(text);
}

/** Any CSV row may be short, and any InfluxDB point may have no time, but a last line like that may be half written. */
function lacksFields({ dialect, bytes }: TextChunk, hints: SniffHints): boolean {
  const strict = dialect.format === 'csv' ? { ...dialect, minFields: namedWidth(dialect.header ?? dialect) } : dialect;
  const { table } = splitRecords(frameWhole(bytes(), strict), (name) => name === 'time');
  const needsTime = dialect.format === 'influx' && hints.time.includes('time');
  const hasTime = table.columns.get('time')?.kinds[table.count - 1] !== ABSENT;
  const lacks = table.rejectReasons.has(table.count - 1) || (needsTime && !hasTime);
  table.recycle();
  return lacks;
}

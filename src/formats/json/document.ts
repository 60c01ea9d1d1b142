import { MAX_NAME_LENGTH, MAX_NESTING } from '../../base/limits.js';
import { quote } from '../../base/text.js';
import {
  BACKSLASH,
  CLOSE_ARRAY,
  CLOSE_OBJECT,
  COLON,
  COMMA,
  NEWLINE,
  OPEN_ARRAY,
  OPEN_OBJECT,
  QUOTE,
  SPACE,
} from '../constants.js';
import { toUtf8 } from '../encoding.js';

/** An object or an array that the walker is in. */
export interface Container {
  /** The names and indexes that lead to the container, joined by dots. Undefined for the document itself. */
  readonly path: string | undefined;
  readonly isArray: boolean;
  readonly parent: Container | undefined;
  /** The current member of an object. `index` is the current item of an array. */
  name: string;
  index: number;
}

export interface Visitor {
  /** An object or array starts. `stop` ends the walk after its bracket. */
  open(level: Container): 'enter' | 'skip' | 'stop';
  /** An object that was entered has reached the member `level.name`. */
  member?(level: Container): void;
  /** An array that was entered has ended with no item. */
  emptyArray?(level: Container): void;
}

/** Walks the structure of JSON documents as their bytes arrive, in bounded memory. It does not check syntax. */
export class DocumentWalker {
  private level: Container | undefined;
  private depth = 0;
  /** The last byte outside strings that is not a space. */
  private previous = COMMA;
  private isInString = false;
  private isEscaped = false;
  /** The bytes so far of a name that is being read. */
  private name: string | undefined;

  /** Given `skipped`, the walker starts that many levels deep in a document, and skips the rest of it. */
  constructor(
    private readonly visitor: Visitor,
    /** The number of open levels inside `level` that are not visited. */
    private skipped = 0,
  ) {}

  get isInDocument(): boolean {
    return this.level !== undefined || this.skipped > 0;
  }

  /** Returns the offset at which the visitor stopped the walk, if it did. */
  walk(data: Buffer, from = 0): number | undefined {
    for (let at = this.isInString ? this.string(data, from) + 1 : from; at < data.length; at++) {
      const byte = data[at];
      if (byte <= SPACE) continue;
      const { previous, level } = this;
      this.previous = byte;
      if (byte === QUOTE) {
        this.name = this.skipped === 0 && level?.isArray === false && previous !== COLON ? '' : undefined;
        at = this.string(data, at + 1);
      } else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) {
        if (this.open(byte === OPEN_ARRAY, previous)) return at + 1;
      } else if (byte === CLOSE_OBJECT || byte === CLOSE_ARRAY) this.close(previous === OPEN_ARRAY);
      else if (byte === COMMA && this.skipped === 0 && level) level.index++;
    }
    return undefined;
  }

  /** Returns whether the visitor wants to stop. */
  private open(isArray: boolean, previous: number): boolean {
    // A bracket where no value can start begins another document, even if the last one is broken.
    if (previous !== COLON && previous !== COMMA && previous !== OPEN_ARRAY) {
      this.level = undefined;
      this.depth = 0;
      this.skipped = 0;
    }
    if (this.skipped > 0 || this.depth === MAX_NESTING) {
      this.skipped++;
      return false;
    }
    const parent = this.level;
    const step = parent && (parent.isArray ? String(parent.index) : parent.name);
    const path = parent?.path === undefined ? step : `${parent.path}.${step}`;
    const level = { path, isArray, parent, name: '', index: 0 };
    const action = this.visitor.open(level);
    if (action === 'enter') {
      this.level = level;
      this.depth++;
    } else this.skipped++;
    return action === 'stop';
  }

  private close(isEmptyArray: boolean): void {
    if (this.skipped > 0) this.skipped--;
    else if (this.level) {
      if (isEmptyArray) this.visitor.emptyArray?.(this.level);
      this.level = this.level.parent;
      this.depth--;
    }
  }

  /** Returns where the string ends: at its quote, or at the end of its line. */
  private string(data: Buffer, from: number): number {
    let at = this.isEscaped ? from + 1 : from;
    for (; at < data.length && data[at] !== QUOTE && data[at] !== NEWLINE; at++) if (data[at] === BACKSLASH) at++;
    this.isInString = at >= data.length;
    this.isEscaped = at > data.length;
    if (this.name === undefined || !this.level) return at;
    if (this.name.length < MAX_NAME_LENGTH)
      this.name += data.toString('latin1', from, Math.min(at, from + MAX_NAME_LENGTH));
    if (this.isInString) return at;
    this.level.name = readName(this.name);
    this.visitor.member?.(this.level);
    return at;
  }
}

function readName(written: string): string {
  if (/^[ -[\]-~]*$/.test(written)) return written;
  const text = toUtf8(Buffer.from(written, 'latin1')).toString();
  try {
    return JSON.parse(`"${text}"`);
  } catch {
    return text;
  }
}

/** Walks on to the next array at a path, through as many documents as it takes. */
export class ArraySearch {
  readonly walker: DocumentWalker;
  private documents = 0;
  private isFound = false;

  /** With `isInside`, the search starts at the bracket that closes such an array. */
  constructor(
    private readonly rowsAt: string,
    isInside: boolean,
  ) {
    const open = ({ path, isArray }: Container): ReturnType<Visitor['open']> => {
      if (path === undefined) this.documents++;
      this.isFound = isArray && path === rowsAt;
      return this.isFound ? 'stop' : path === undefined || rowsAt.startsWith(`${path}.`) ? 'enter' : 'skip';
    };
    this.walker = new DocumentWalker({ open }, isInside ? rowsAt.split('.').length + 1 : 0);
  }

  /** A warning, if a whole document without such an array has gone by. */
  get notice(): string | undefined {
    const hasMissed = this.documents > Number(this.isFound || this.walker.isInDocument);
    return hasMissed ? `a document in it has no array at ${quote(this.rowsAt)}, and gives no rows.` : undefined;
  }
}

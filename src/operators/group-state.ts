import type { ByteReader, ByteWriter } from '../base/bytes.js';
import { MillraceError } from '../base/errors.js';
import { keepShape } from '../base/shapes.js';
import { checkPlain, readValue, writeValue } from '../columns/plain-data.js';

/** One key's state during one call. */
export interface GroupState<S> {
  readonly exists: boolean;
  /** Undefined when there is none. A change made in place is lost unless it is given to `update`. */
  get(): S | undefined;
  /** Takes plain data: primitives, bigint, Date, bytes, arrays, plain objects, Map and Set. */
  update(state: S): void;
  remove(): void;
  /** The batch's clock, which a rerun after a crash repeats. */
  readonly processingTime: number;
}

export class KeyState implements GroupState<unknown> {
  readonly processingTime: number;
  changed = false;
  private value: unknown;
  private checked: unknown;

  constructor(stored: ByteReader | undefined, clock: number) {
    this.processingTime = clock;
    this.value = stored && readValue(stored);
  }

  get exists(): boolean {
    return this.value !== undefined;
  }

  get(): unknown {
    return this.value;
  }

  update(state: unknown): void {
    if (typeof state !== 'number' && typeof state !== 'string') this.check(state);
    this.value = state;
    this.changed = true;
  }

  remove(): void {
    this.value = undefined;
    this.changed = true;
  }

  save(record: ByteWriter): void {
    writeValue(record, this.value);
  }

  // An object that is updated row after row is checked once here, and again when it is saved.
  private check(state: unknown): void {
    if (state === undefined)
      throw new MillraceError(
        'INVALID_STATE',
        'state.update() was given undefined. To forget the state, call state.remove().',
      );
    if (state !== this.checked) checkPlain(state);
    this.checked = state;
  }
}

keepShape(new KeyState(undefined, 0));

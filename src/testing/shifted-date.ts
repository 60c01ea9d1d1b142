/** Zero between stretches, so that a stand-in which some module has kept tells the true time. */
let shiftNow = 0;
const standIns = new WeakMap<DateConstructor, DateConstructor>();

/** `own` may be a test runner's fake. Dates are still made by it, so `instanceof` and the store accept them. */
function standInFor(own: DateConstructor): DateConstructor {
  const now = (): number => own.now() + shiftNow;
  const standIn =
    standIns.get(own) ??
    new Proxy(own, {
      get: (_, name) => (name === 'now' ? now : Reflect.get(own, name)),
      apply: () => new own(now()).toString(),
      construct: (_, given, kind) => Reflect.construct(own, given.length > 0 ? given : [now()], kind),
    });
  standIns.set(own, standIn);
  return standIn;
}

/** Returns the way back, which must be taken before any other code runs. */
function shiftDate(shift: number): () => void {
  const own = Date;
  const before = shiftNow;
  shiftNow = shift;
  Reflect.set(globalThis, 'Date', standInFor(own));
  return () => {
    shiftNow = before;
    Reflect.set(globalThis, 'Date', own);
  };
}

/** `Date` is off by `shift` for `work`, up to its first `await`. */
export function callShifted<T>(shift: number, work: () => T): T {
  const restore = shiftDate(shift);
  try {
    return work();
  } finally {
    restore();
  }
}

/**
 * `Date` is off by `shift` for the code that awaits the result, up to its next `await`. A promise calls its listeners
 * in their order with nothing in between, so one before that code and one after it keep all other code out.
 */
export function resumeShifted<T>(shift: number, pending: Promise<T>): Promise<T> {
  let restore: () => void;
  const result: Promise<T> = pending.then((value) => {
    void result.then(() => restore());
    return value;
  });
  result.then(
    () => {
      restore = shiftDate(shift);
    },
    () => undefined,
  );
  return result;
}

export type ErrorCode =
  | 'AMBIGUOUS_DATE'
  | 'AMBIGUOUS_HEADER'
  | 'AMBIGUOUS_NUMBER'
  | 'BAD_ROW'
  | 'BUFFER_FULL'
  | 'CHECKPOINT_DAMAGED'
  | 'CHECKPOINT_LOCKED'
  | 'CHECKPOINT_MISMATCH'
  | 'CHECKPOINT_TOO_NEW'
  | 'FUNCTION_FAILED'
  | 'INPUT_GONE'
  | 'INPUT_NOT_FOUND'
  | 'INVALID_OPTION'
  | 'INVALID_STATE'
  | 'INVALID_VALUE'
  | 'IO_FAILED'
  | 'LIMIT_EXCEEDED'
  | 'OUTPUT_IN_USE'
  | 'OUTPUT_MISSING'
  | 'QUERY_DRAINED'
  | 'SOURCE_FAILED'
  | 'TIMEOUT_BEFORE_WATERMARK'
  | 'TIMEOUT_NOT_ENABLED'
  | 'TIMEOUT_NOT_POSITIVE'
  | 'UNKNOWN_COLUMN'
  | 'UNREADABLE_INPUT';

/** `code` is stable; the message says what happened, where, and what to do. */
export class MillraceError extends Error {
  override readonly name = 'MillraceError';
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The errno name of a failed system call, such as ENOENT. */
export function systemCode(error: unknown): string | undefined {
  return error instanceof Error && 'syscall' in error && 'code' in error ? String(error.code) : undefined;
}

/** Resolves to undefined where a path does not exist. */
export async function unlessMissing<T>(call: Promise<T>): Promise<T | undefined> {
  try {
    return await call;
  } catch (error) {
    if (systemCode(error) === 'ENOENT') return undefined;
    throw error;
  }
}

const REMEDIES: Record<string, string> = {
  ENOSPC: 'Free some disk space',
  EACCES: 'Correct the permissions',
  EPERM: 'Correct the permissions',
  ENOTDIR: 'A file stands where a folder is needed: choose another path',
  EEXIST: 'A file stands where a folder is needed: choose another path',
};

/** Gives a failed system call a code and a way on. Other errors pass through. */
export function explainSystemError(error: unknown): unknown {
  const code = systemCode(error);
  if (!code) return error;
  const remedy = REMEDIES[code] ?? 'Mend the cause';
  return new MillraceError('IO_FAILED', `${messageOf(error)}.\n${remedy} and run again: nothing committed is lost.`, {
    cause: error,
  });
}

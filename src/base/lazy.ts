import { createRequire } from 'node:module';
import { MillraceError } from './errors.js';

export const requireModule: NodeJS.Require = createRequire(import.meta.url);

/** Loads a dependency at first use: most runs need few of them, and start-up time counts. */
export function lazyModule<T>(name: string): () => T {
  let loaded: T | undefined;
  return () => {
    loaded ??= requireModule(name) as T;
    return loaded;
  };
}

/** The error for an optional package that cannot be loaded. `feature` is what needs it, in the user's words. */
export function packageMissing(feature: string, name: string, cause: unknown): MillraceError {
  return new MillraceError('PACKAGE_MISSING', `${feature} needs ${name}. Run: npm install ${name}`, { cause });
}

export function requireOptional<T>(name: string, feature: string): T {
  try {
    return requireModule(name) as T;
  } catch (cause) {
    throw packageMissing(feature, name, cause);
  }
}

import { createRequire } from 'node:module';

export const requireModule: NodeJS.Require = createRequire(import.meta.url);

/** Loads a dependency at first use: most runs need few of them, and start-up time counts. */
export function lazyModule<T>(name: string): () => T {
  let loaded: T | undefined;
  return () => {
    loaded ??= requireModule(name) as T;
    return loaded;
  };
}

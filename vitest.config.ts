import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

export default defineConfig({
  resolve: { alias: [{ find: /^millrace$/, replacement: fileURLToPath(new URL('src/index.ts', import.meta.url)) }] },
  test: {
    include: ['test/**/*.test.ts'],
    setupFiles: ['test/support/setup.ts'],
    // Many tests run whole processes, on machines that may be busy.
    testTimeout: 120_000,
    // A zone that is far from UTC and has summer time shows any reliance on the machine's.
    env: { TZ: 'America/St_Johns' },
  },
});

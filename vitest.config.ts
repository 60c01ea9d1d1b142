import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string): string => fileURLToPath(new URL(`src/${path}`, import.meta.url));

export default defineConfig({
  resolve: { alias: { 'millrace/testing': source('testing/index.ts'), millrace: source('index.ts') } },
  test: {
    include: ['test/**/*.test.ts'],
    setupFiles: ['test/support/setup.ts'],
    // Many tests run whole processes, on machines that may be busy.
    testTimeout: 120_000,
    // A zone that is far from UTC and has summer time shows any reliance on the machine's.
    env: { TZ: 'America/St_Johns' },
  },
});

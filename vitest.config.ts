import { availableParallelism } from 'node:os';
import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string): string => fileURLToPath(new URL(`src/${path}`, import.meta.url));

// The tests that need a server. They lie beside the others of their subject.
const SERVICE_TESTS = 'test/**/*.service.test.ts';

// By default two cores get one worker.
const workers = Math.max(2, availableParallelism() - 1);

export default defineConfig(({ mode }) => {
  // Projects do not inherit the mode, so each is given everything.
  const project = (test: object) => ({
    mode,
    resolve: {
      alias: {
        'millrace/sql': source('sql/index.ts'),
        'millrace/testing': source('testing/index.ts'),
        millrace: source('index.ts'),
      },
    },
    test: {
      setupFiles: ['test/support/setup.ts'],
      // Many tests run whole processes, on machines that may be busy.
      testTimeout: mode === 'long' ? 0 : 120_000,
      // A zone that is far from UTC and has summer time shows any reliance on the machine's.
      env: { TZ: 'America/St_Johns' },
      ...test,
    },
  });
  const longOnly = mode === 'long' ? [] : ['**/*.long.*.ts'];
  const projects = [
    project({
      name: 'core',
      include: ['test/**/*.test.ts'],
      exclude: [SERVICE_TESTS, ...longOnly],
      maxWorkers: workers,
    }),
    // Apart, so that the broker starts only when one of these files runs. A hook may start a broker too.
    project({
      name: 'services',
      include: [SERVICE_TESTS],
      exclude: longOnly,
      globalSetup: 'test/support/broker.ts',
      hookTimeout: 120_000,
      // These mostly wait for servers.
      maxWorkers: workers + 1,
      sequence: { groupOrder: 1 },
    }),
  ];
  return { test: { projects } };
});

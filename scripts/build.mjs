// Bundles our own modules (a hundred small imports would double the start-up time) and writes the types.
import { execFileSync } from 'node:child_process';
import { chmodSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
rmSync('dist', { recursive: true, force: true });
await build({
  entryPoints: {
    index: 'src/index.ts',
    millrace: 'src/cli/main.ts',
    'decode-worker': 'src/formats/decode-worker.ts',
  },
  outdir: 'dist',
  bundle: true,
  splitting: true,
  packages: 'external',
  format: 'esm',
  platform: 'node',
  target: 'node20',
  // Folds constants into the hot loops; names stay, for stack traces and profiles.
  minifySyntax: true,
});
chmodSync('dist/millrace.js', 0o755);
execFileSync(process.execPath, ['node_modules/typescript/bin/tsc'], { stdio: 'inherit' });

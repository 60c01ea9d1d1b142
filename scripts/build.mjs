// Bundles our own modules (a hundred small imports would double the start-up time), compiles wasm/, and writes the types.
import { execFileSync } from 'node:child_process';
import { chmodSync, copyFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import asc from 'assemblyscript/asc';
import { build } from 'esbuild';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
rmSync('dist', { recursive: true, force: true });
await build({
  entryPoints: {
    index: 'src/index.ts',
    testing: 'src/testing/index.ts',
    sql: 'src/sql/index.ts',
    millrace: 'src/cli/main.ts',
    'decode-worker': 'src/formats/worker.ts',
    'group-worker': 'src/cluster/membership/worker.ts',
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
await compileKernel();
// jschardet's package holds six builds of it, 7 MB in all, and we load one. Its licence, 0BSD, asks for no notice.
copyFileSync(createRequire(import.meta.url).resolve('jschardet'), 'dist/jschardet.cjs');
chmodSync('dist/millrace.js', 0o755);
execFileSync(process.execPath, ['node_modules/typescript/bin/tsc'], { stdio: 'inherit' });

async function compileKernel() {
  const flags = ['-O3', '--runtime', 'stub', '--enable', 'simd', '--noAssert', '--use', 'abort='];
  // 32 MB, which cost nothing until they are used. Growing detaches a buffer, and after a thread's first detachment V8
  // checks for one at every access to any typed array.
  flags.push('--initialMemory', '512');
  const { error } = await asc.main(['wasm/index.ts', '--outFile', 'kernel.wasm', ...flags], {
    stderr: process.stderr,
    // As JSON, it is loaded like any module, with no path to find.
    writeFile: (_, bytes) => writeFileSync('dist/kernel.json', JSON.stringify(Buffer.from(bytes).toString('base64'))),
  });
  if (error) throw error;
}
await import('./build-page.mjs');

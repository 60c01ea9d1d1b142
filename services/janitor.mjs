// Outlives its parent just long enough to clear up. Its input closes however the parent ends, even by SIGKILL.
import { rmSync } from 'node:fs';
import { createInterface } from 'node:readline';

let owned = { pids: [], folders: [] };
for await (const line of createInterface({ input: process.stdin })) owned = JSON.parse(line);

for (const pid of owned.pids) {
  try {
    process.kill(pid, 'SIGKILL');
  } catch {
    // It ended with its parent.
  }
}
for (const folder of owned.folders) rmSync(folder, { recursive: true, force: true, maxRetries: 10 });

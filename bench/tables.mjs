export function printTable(head, rows) {
  const widths = head.map((_, i) => Math.max(...[head, ...rows].map((row) => row[i].length)));
  for (const row of [head, widths.map((width) => '-'.repeat(width)), ...rows]) {
    console.log(
      `| ${row.map((cell, i) => (i === 0 ? cell.padEnd(widths[i]) : cell.padStart(widths[i]))).join(' | ')} |`,
    );
  }
  console.log();
}

export function printTargets(targets) {
  const rows = targets.map(([name, figure, { least, most }]) => {
    const verdict = Number.isNaN(figure)
      ? 'not run'
      : figure >= (least ?? 0) && figure <= (most ?? figure)
        ? 'met'
        : 'MISSED';
    return [
      name,
      figure.toFixed(figure < 100 ? 2 : 0),
      least === undefined ? `at most ${most}` : `at least ${least}`,
      verdict,
    ];
  });
  printTable(['Target', 'Measured', 'Wanted', ''], rows);
}

/** What a member says when it joins. */
export interface MemberMetadata {
  /** That of its last grant. -1 for a newcomer. */
  readonly generation: number;
  /** The tasks that it was granted, and those that it is still giving up. */
  readonly held: readonly string[];
  readonly round: number;
  readonly done: readonly string[];
}

/** What the leader answers. */
export interface Assignment {
  readonly tasks: readonly string[];
  /** Those that it holds, and that others are waiting for. */
  readonly withheld: readonly string[];
  /** For a run that ends: the tasks that any member has run to their end. A newcomer starts a new round, with none. */
  readonly round: number;
  readonly done: readonly string[];
}

/**
 * Shares each stage's tasks evenly, and moves as few as that takes. One that has to move is granted to nobody until
 * its holder has stopped it and joined again.
 */
export function assignTasks(
  stages: readonly (readonly string[])[],
  claims: ReadonlyMap<string, MemberMetadata>,
): Map<string, Assignment> {
  const members = [...claims]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([id, claim]) => ({ id, claim, load: 0, tasks: [] as string[], withheld: [] as string[] }));
  const oldestFirst = members.toSorted((a, b) => a.claim.generation - b.claim.generation);
  const holders = new Map(oldestFirst.flatMap((member) => member.claim.held.map((task) => [task, member] as const)));
  for (const tasks of stages) {
    const shares = members
      .map((member) => ({ member, held: tasks.filter((task) => holders.get(task) === member) }))
      .sort((a, b) => a.member.load - b.member.load || b.held.length - a.held.length)
      .map((share, i) => ({ ...share, quota: Math.floor((tasks.length + members.length - 1 - i) / members.length) }));
    const free = tasks.filter((task) => !holders.has(task));
    for (const { member, held, quota } of shares) {
      member.tasks.push(...held.slice(0, quota), ...free.splice(0, Math.max(0, quota - held.length)));
      member.withheld.push(...held.slice(quota));
      member.load += quota;
    }
  }
  const hasNewcomer = members.some(({ claim }) => claim.generation < 0);
  const round = Math.max(...members.map(({ claim }) => claim.round)) + Number(hasNewcomer);
  const done = [...new Set(members.flatMap(({ claim }) => (claim.round === round ? claim.done : [])))];
  return new Map(members.map(({ id, tasks, withheld }) => [id, { tasks: tasks.sort(), withheld, round, done }]));
}

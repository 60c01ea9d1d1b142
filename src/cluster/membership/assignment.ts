/** What a member sends in JoinGroup, as JSON. Instances of two releases may meet, so these names must stay. */
export interface MemberMetadata {
  /** The generation of the member's last assignment, or -1 for a new member. */
  readonly generation: number;
  /** The tasks that were assigned to the member, and those that it is still stopping. */
  readonly held: readonly string[];
  readonly round: number;
  readonly done: readonly string[];
}

/** What the leader sends each member in SyncGroup, as JSON. These names must stay too. */
export interface Assignment {
  readonly tasks: readonly string[];
  /** The tasks that the member has to stop, since other members are waiting for them. */
  readonly withheld: readonly string[];
  /** A run that ends is over when all tasks are `done` in one round. A new member starts a new round. */
  readonly round: number;
  readonly done: readonly string[];
}

/**
 * A cooperative, sticky assignor: it spreads each stage's tasks evenly, and moves as few as that takes. A task that has
 * to move is assigned to nobody until its owner has stopped it and joined again.
 */
export function assignTasks(
  stages: readonly (readonly string[])[],
  metadataById: ReadonlyMap<string, MemberMetadata>,
): Map<string, Assignment> {
  const members = [...metadataById]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([id, metadata]) => ({ id, metadata, load: 0, tasks: [] as string[], withheld: [] as string[] }));
  // If two members hold one task, the newer generation wins.
  const oldestFirst = members.toSorted((a, b) => a.metadata.generation - b.metadata.generation);
  const owners = new Map(oldestFirst.flatMap((member) => member.metadata.held.map((task) => [task, member] as const)));
  for (const tasks of stages) {
    const shares = members
      .map((member) => ({ member, held: tasks.filter((task) => owners.get(task) === member) }))
      .sort((a, b) => a.member.load - b.member.load || b.held.length - a.held.length)
      .map((share, i) => ({ ...share, quota: Math.floor((tasks.length + members.length - 1 - i) / members.length) }));
    const free = tasks.filter((task) => !owners.has(task));
    for (const { member, held, quota } of shares) {
      member.tasks.push(...held.slice(0, quota), ...free.splice(0, Math.max(0, quota - held.length)));
      member.withheld.push(...held.slice(quota));
      member.load += quota;
    }
  }
  const hasNewcomer = members.some(({ metadata }) => metadata.generation < 0);
  const round = Math.max(...members.map(({ metadata }) => metadata.round)) + Number(hasNewcomer);
  const done = [...new Set(members.flatMap(({ metadata }) => (metadata.round === round ? metadata.done : [])))];
  return new Map(members.map(({ id, tasks, withheld }) => [id, { tasks: tasks.sort(), withheld, round, done }]));
}

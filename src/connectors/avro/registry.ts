import { MillraceError } from '../../base/errors.js';
import type { RetryContext } from '../../base/retry.js';
import { quote } from '../../base/text.js';
import type { SchemaId } from '../../formats/avro/frame.js';
import { type Body, Refusal, RegistryHttp } from './registry-http.js';
import type { RegistryOption } from './registry-options.js';

const MAX_REFERENCES = 1000;
// The registry or the subject is read-only.
const NOT_PERMITTED = 42205;

/** A schema as the registry gives and takes it. */
export interface Entry {
  readonly schema: string;
  readonly schemaType: string;
  readonly references: readonly { readonly subject: string; readonly version: number }[];
}

type Lookup =
  /** `texts` ends with the schema, and has each reference before its first use. */
  | { readonly kind: 'found'; readonly entry: Entry; readonly texts: readonly string[] }
  | { readonly kind: 'absent' | 'unusable'; readonly fault: string };

function entryOf({ schema, schemaType, references, subject }: Body): Entry | undefined {
  const list = references ?? [];
  const type = schemaType ?? 'AVRO';
  if (typeof schema !== 'string' || typeof type !== 'string' || !Array.isArray(list)) return undefined;
  const isValid = list.every((each) => typeof each?.subject === 'string' && Number.isInteger(each.version));
  if (!isValid) return undefined;
  // A reference that names no context is in that of the schema that has it.
  const [context = ''] = /^:\.[^:]*:/.exec(String(subject)) ?? [];
  const qualified = list.map((each) =>
    each.subject.startsWith(':.') ? each : { ...each, subject: context + each.subject },
  );
  return { schema, schemaType: type, references: qualified };
}

function idOf({ id }: Body): number | undefined {
  return typeof id === 'number' && id >= 0 && (id | 0) === id ? id : undefined;
}

const subjectPath = (subject: string): string => `/subjects/${encodeURIComponent(subject.toWellFormed())}`;

/** The calls of Confluent's REST API that reading and writing need. */
export class Registry {
  readonly name: string;
  private readonly http: RegistryHttp;

  constructor(option: RegistryOption, context: RetryContext, isKnown: boolean) {
    this.http = new RegistryHttp(option, context, isKnown);
    this.name = this.http.name;
  }

  /** An id is unique only within a context, which the registry finds by the `subject`. */
  async lookUp(id: SchemaId, subject: string): Promise<Lookup> {
    const entry =
      typeof id === 'string'
        ? await this.entryAt(`/schemas/guids/${id}`)
        : // Some registries give an id only under its own subjects, which a producer may name by the record.
          ((await this.entryAt(`/schemas/ids/${id}?subject=${encodeURIComponent(subject)}`)) ??
          (await this.entryAt(`/schemas/ids/${id}`)));
    if (!entry) return { kind: 'absent', fault: 'is not in the registry' };
    if (entry.schemaType !== 'AVRO') return { kind: 'unusable', fault: `is ${quote(entry.schemaType)}, not Avro` };
    const texts: string[] = [];
    return (await this.gather(entry, texts, new Set())) ?? { kind: 'found', entry, texts };
  }

  /** The newest Avro schema of a subject. Undefined if it has none, or these credentials may not read it. */
  async latestSchema(subject: string): Promise<string | undefined> {
    const answer = await this.http.ask(`${subjectPath(subject)}/versions/latest`, entryOf);
    return answer instanceof Refusal || answer.schemaType !== 'AVRO' ? undefined : answer.schema;
  }

  /** Adds what `entry` refers to, and then itself, to `texts`. Or returns what stands in the way. */
  private async gather(entry: Entry, texts: string[], seen: Set<string>): Promise<Lookup | undefined> {
    for (const { subject, version } of entry.references) {
      const path = `${subjectPath(subject)}/versions/${version}?deleted=true`;
      if (seen.has(path)) continue;
      if (seen.add(path).size > MAX_REFERENCES)
        return { kind: 'unusable', fault: `has more than ${MAX_REFERENCES} references, which is the limit` };
      const other = await this.entryAt(path);
      if (!other)
        return { kind: 'absent', fault: `needs version ${version} of ${quote(subject)}, which is not in the registry` };
      const failure = await this.gather(other, texts, seen);
      if (failure) return failure;
    }
    texts.push(entry.schema);
    return undefined;
  }

  private async entryAt(path: string): Promise<Entry | undefined> {
    const answer = await this.http.ask(path, entryOf);
    if (!(answer instanceof Refusal)) return answer;
    if (answer.isAbsence) return undefined;
    const cause = `${this.name} refuses to give ${path}: ${answer.text}.`;
    throw answer.isDenial
      ? new MillraceError('ACCESS_DENIED', `${cause}\nCheck its username and password, and that they may read schemas.`)
      : new MillraceError('SOURCE_FAILED', `${cause}\nMend the cause and run again: nothing committed is lost.`);
  }

  /** The id of the schema, which is registered unless the subject has it already. */
  async register(subject: string, { schema, references }: Pick<Entry, 'schema'> & Partial<Entry>): Promise<number> {
    const body = { schema, ...(references?.length && { references }) };
    const answer = await this.http.ask(`${subjectPath(subject)}/versions`, idOf, body);
    if (!(answer instanceof Refusal)) return answer;
    const cause = `${this.name} refuses the schema of these columns for the subject ${quote(subject)}: ${answer.text}.`;
    if (answer.isDenial || answer.code === NOT_PERMITTED) {
      const existing = await this.http.ask(subjectPath(subject), idOf, body);
      if (!(existing instanceof Refusal)) return existing;
      throw new MillraceError(
        'ACCESS_DENIED',
        `${cause}\nCheck its username and password, and that they may write to the subject. Or have this schema registered there: ${schema}`,
      );
    }
    const remedy =
      answer.status === 409
        ? "Make the columns fit the subject's schema (an added column must be nullable, and recordName must be that of its record), change the subject's compatibility level, or write to another topic."
        : 'Mend the cause and run again: nothing committed is lost.';
    throw new MillraceError('SINK_FAILED', `${cause}\n${remedy} The schema is ${schema}`);
  }
}

import { errorWithRemedy } from '../../base/errors.js';
import type { RetryContext } from '../../base/retry.js';
import { quote } from '../../base/text.js';
import type { SchemaId } from '../../formats/avro/frame.js';
import { ErrorResponse, type JsonBody, RegistryHttp } from './registry-http.js';
import type { RegistryOption } from './registry-options.js';

const MAX_REFERENCES = 1000;
/** The registry or the subject is read-only. */
const NOT_PERMITTED = 42205;
const RUN_AGAIN = 'Mend the cause and run again: nothing committed is lost.';

/** A schema as the registry gives and takes it. */
export interface RegisteredSchema {
  readonly schema: string;
  readonly schemaType: string;
  readonly references: readonly { readonly subject: string; readonly version: number }[];
}

/** Why an id has no usable schema. `reason` continues a sentence about the schema. */
export interface SchemaFault {
  readonly reason: string;
  /** An absent schema may yet be registered. */
  readonly isAbsent: boolean;
}

interface FoundSchema {
  readonly registered: RegisteredSchema;
  /** The schema's text is last, and each reference comes before its first use. */
  readonly texts: readonly string[];
}

export const absent = (reason: string): SchemaFault => ({ reason, isAbsent: true });
export const unusable = (reason: string): SchemaFault => ({ reason, isAbsent: false });

function parseSchemaBody({ schema, schemaType, references, subject }: JsonBody): RegisteredSchema | undefined {
  const list = references ?? [];
  const type = schemaType ?? 'AVRO';
  if (typeof schema !== 'string' || typeof type !== 'string' || !Array.isArray(list)) return undefined;
  if (!list.every((ref) => typeof ref?.subject === 'string' && Number.isInteger(ref.version))) return undefined;
  // A reference that names no context is in the context of the referring schema.
  const [context = ''] = /^:\.[^:]*:/.exec(String(subject)) ?? [];
  const qualified = list.map((ref) =>
    ref.subject.startsWith(':.') ? ref : { ...ref, subject: context + ref.subject },
  );
  return { schema, schemaType: type, references: qualified };
}

function parseIdBody({ id }: JsonBody): number | undefined {
  return typeof id === 'number' && id >= 0 && (id | 0) === id ? id : undefined;
}

const subjectPath = (subject: string): string => `/subjects/${encodeURIComponent(subject.toWellFormed())}`;

/** The calls of Confluent's REST API that reading and writing need. */
export class Registry {
  readonly name: string;
  private readonly http: RegistryHttp;

  constructor(option: RegistryOption, context: RetryContext, wasReached: boolean) {
    this.http = new RegistryHttp(option, context, wasReached);
    this.name = this.http.name;
  }

  /** An id is unique only within a context, which the registry finds by the `subject`. */
  async lookUp(id: SchemaId, subject: string): Promise<FoundSchema | SchemaFault> {
    const path = `/schemas/${typeof id === 'string' ? 'guids' : 'ids'}/${id}`;
    const inSubject =
      typeof id === 'number' && (await this.fetchSchema(`${path}?subject=${encodeURIComponent(subject)}`));
    // Some registries give an id only under its own subjects, which a producer may name by the record.
    const registered = inSubject || (await this.fetchSchema(path));
    if (!registered) return absent('is not in the registry');
    if (registered.schemaType !== 'AVRO') return unusable(`is ${quote(registered.schemaType)}, not Avro`);
    const texts: string[] = [];
    return (await this.collectTexts(registered, texts, new Set())) ?? { registered, texts };
  }

  /** The newest Avro schema of a subject. Undefined if it has none, or these credentials may not read it. */
  async latestSchema(subject: string): Promise<string | undefined> {
    const response = await this.http.request(`${subjectPath(subject)}/versions/latest`, parseSchemaBody);
    return response instanceof ErrorResponse || response.schemaType !== 'AVRO' ? undefined : response.schema;
  }

  /** Adds the schemas that `registered` refers to, and then its own, to `texts`. Returns the fault if that fails. */
  private async collectTexts(
    registered: RegisteredSchema,
    texts: string[],
    seen: Set<string>,
  ): Promise<SchemaFault | undefined> {
    for (const { subject, version } of registered.references) {
      const path = `${subjectPath(subject)}/versions/${version}?deleted=true`;
      if (seen.has(path)) continue;
      if (seen.add(path).size > MAX_REFERENCES)
        return unusable(`has more than ${MAX_REFERENCES} references, which is the limit`);
      const other = await this.fetchSchema(path);
      if (!other) return absent(`needs version ${version} of ${quote(subject)}, which is not in the registry`);
      const failure = await this.collectTexts(other, texts, seen);
      if (failure) return failure;
    }
    texts.push(registered.schema);
    return undefined;
  }

  private async fetchSchema(path: string): Promise<RegisteredSchema | undefined> {
    const response = await this.http.request(path, parseSchemaBody);
    if (!(response instanceof ErrorResponse)) return response;
    if (response.isNotFound) return undefined;
    const fault = `${this.name} refuses to give ${path}: ${response.text}`;
    throw response.isDenied
      ? errorWithRemedy('ACCESS_DENIED', fault, 'Check its username and password, and that they may read schemas.')
      : errorWithRemedy('SOURCE_FAILED', fault, RUN_AGAIN);
  }

  /** Registers the schema unless the subject has it already, and returns its id. */
  async register(subject: string, schema: string, references: RegisteredSchema['references'] = []): Promise<number> {
    const body = references.length > 0 ? { schema, references } : { schema };
    const response = await this.http.request(`${subjectPath(subject)}/versions`, parseIdBody, body);
    if (!(response instanceof ErrorResponse)) return response;
    const fault = `${this.name} refuses the schema of these columns for the subject ${quote(subject)}: ${response.text}`;
    if (response.isDenied || response.code === NOT_PERMITTED) {
      const existing = await this.http.request(subjectPath(subject), parseIdBody, body);
      if (!(existing instanceof ErrorResponse)) return existing;
      const remedy = `Check its username and password, and that they may write to the subject. Or have this schema registered there: ${schema}`;
      throw errorWithRemedy('ACCESS_DENIED', fault, remedy);
    }
    const remedy =
      response.status === 409
        ? "Make the columns fit the subject's schema (an added column must be nullable, and recordName must be that of its record), change the subject's compatibility level, or write to another topic."
        : RUN_AGAIN;
    throw errorWithRemedy('SINK_FAILED', fault, `${remedy} The schema is ${schema}`);
  }
}

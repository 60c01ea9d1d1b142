import type { Type, types } from 'avsc';
import { type ByteWriter, viewOf } from '../../base/bytes.js';
import { plural } from '../../base/text.js';
import { CLOSE_ARRAY, CLOSE_OBJECT, COLON, COMMA, OPEN_ARRAY, OPEN_OBJECT } from '../constants.js';
import { BadValueError, Cursor, invalidAvro, type Transcoder } from './cursor.js';
import type { RecordPart } from './frame.js';
import { bytesWriter, dateTranscoder, timestampTranscoder } from './logical.js';
import { doubleJson, shortestFloat, writeAscii, writeString } from './scalars.js';
import { type Attributes, fieldNames, type ParsedSchema, parseSchema, symbolsOf } from './schema.js';

/** Appends a value or a key as JSON. If the row is rejected, appends nothing and returns the reason. */
export type ValueReader = (data: Buffer, start: number, end: number, out: ByteWriter) => string | undefined;

const literal = (text: string): DataView => viewOf(Buffer.from(text));

const PRIMITIVES: Readonly<Record<string, Transcoder>> = {
  null: (_, out) => writeAscii('null', out),
  boolean: (from, out) => {
    const byte = from.data[from.skip(1)];
    if (byte > 1) throw invalidAvro(`a boolean is ${byte}`);
    writeAscii(byte ? 'true' : 'false', out);
  },
  int: (from, out) => writeAscii(String(from.int()), out),
  long: (from, out) => writeAscii(String(from.long()), out),
  float: (from, out) => writeAscii(doubleJson(shortestFloat(from.view.getFloat32(from.skip(4), true))), out),
  double: (from, out) => writeAscii(doubleJson(from.view.getFloat64(from.skip(8), true)), out),
  string: writeString,
};

function unionOf(branches: readonly Transcoder[]): Transcoder {
  return (from, out, depth) => from.choose(branches)(from, out, depth);
}

/** `members` may be filled later, as a record may hold itself. */
function objectOf(names: readonly string[], members: readonly Transcoder[]): Transcoder {
  const keys = names.map((name, i) => literal(`${i === 0 ? '' : ','}${JSON.stringify(name)}:`));
  const sizes = keys.map((key) => key.byteLength);
  return (from, out, depth) => {
    from.checkDepth(depth);
    out.byte(OPEN_OBJECT);
    for (let i = 0; i < keys.length; i++) {
      from.checkRoom(out, sizes[i]);
      out.copy(keys[i], 0, sizes[i]);
      members[i](from, out, depth + 1);
    }
    out.byte(CLOSE_OBJECT);
  };
}

function blocksOf(open: number, item: Transcoder, close: number): Transcoder {
  return (from, out, depth) => {
    from.checkDepth(depth);
    out.byte(open);
    const first = out.length;
    for (let count = from.blockCount(); count > 0; count = from.blockCount()) {
      for (; count > 0; count--) {
        // Each item takes a byte at least, so a false count is found before any work is done for it.
        from.checkRoom(out, count);
        if (out.length > first) out.byte(COMMA);
        item(from, out, depth + 1);
      }
    }
    out.byte(close);
  };
}

function entryOf(value: Transcoder): Transcoder {
  return (from, out, depth) => {
    writeString(from, out);
    out.byte(COLON);
    value(from, out, depth);
  };
}

/** Compiles a schema into a transcoder. The readers of `avsc` build objects, round longs, and trust the counts they read. */
class Compiler {
  private readonly compiled = new Map<Type, Transcoder>();

  constructor(private readonly schema: ParsedSchema) {}

  /** A record's value always becomes a JSON object. */
  value(): Transcoder {
    const { root, attributesOf } = this.schema;
    return root.typeName === 'bytes' ? objectOf(['value'], [this.bareBytes(attributesOf(root))]) : this.asRow(root);
  }

  /** A key becomes one JSON value. An Avro record with a single field becomes that field's value. */
  key(): Transcoder {
    const { root, attributesOf } = this.schema;
    if (root.typeName === 'bytes') return this.bareBytes(attributesOf(root));
    const { fields = [] } = root as Partial<types.RecordType>;
    return this.of(fields.length === 1 ? fields[0].type : root);
  }

  /** A key becomes a JSON object with the fields of its record. Any other key has no members. */
  keyMembers(type = this.schema.root): Transcoder {
    if (type.typeName === 'union:wrapped')
      return unionOf((type as types.WrappedUnionType).types.map((branch) => this.keyMembers(branch)));
    if (type.typeName === 'record') return this.of(type);
    return (from, out) => {
      from.skip(from.end - from.at);
      writeAscii('{}', out);
    };
  }

  /** Confluent's serializers write bytes that stand alone without their length. */
  private bareBytes(attributes: Attributes): Transcoder {
    const write = bytesWriter(attributes);
    return (from, out) => write(from, from.end - from.at, out);
  }

  private asRow(type: Type): Transcoder {
    if (type.typeName === 'union:wrapped')
      return unionOf((type as types.WrappedUnionType).types.map((branch) => this.asRow(branch)));
    return type.typeName === 'record' ? this.of(type) : objectOf(['value'], [this.of(type)]);
  }

  private of(type: Type): Transcoder {
    const transcode = this.compiled.get(type) ?? this.compile(type);
    this.compiled.set(type, transcode);
    return transcode;
  }

  private compile(type: Type): Transcoder {
    const attributes = this.schema.attributesOf(type);
    switch (type.typeName) {
      case 'record': {
        const members: Transcoder[] = [];
        const record = objectOf(fieldNames(attributes), members);
        this.compiled.set(type, record);
        for (const field of (type as types.RecordType).fields) members.push(this.of(field.type));
        return record;
      }
      case 'union:wrapped':
        return unionOf((type as types.WrappedUnionType).types.map((branch) => this.of(branch)));
      case 'array':
        return blocksOf(OPEN_ARRAY, this.of((type as types.ArrayType).itemsType), CLOSE_ARRAY);
      case 'map':
        return blocksOf(OPEN_OBJECT, entryOf(this.of((type as types.MapType).valuesType as Type)), CLOSE_OBJECT);
      case 'enum': {
        const symbols = symbolsOf(attributes).map((symbol) => literal(JSON.stringify(symbol)));
        return (from, out) => {
          const symbol = from.choose(symbols);
          out.copy(symbol, 0, symbol.byteLength);
        };
      }
      case 'bytes':
      case 'fixed': {
        const write = bytesWriter(attributes);
        const { size } = type as Partial<types.FixedType>;
        return (from, out) => write(from, size ?? from.size(), out);
      }
      case 'int':
        return attributes.logicalType === 'date' ? dateTranscoder() : PRIMITIVES.int;
      case 'long':
        return timestampTranscoder(attributes) ?? PRIMITIVES.long;
      default:
        return PRIMITIVES[type.typeName];
    }
  }
}

/** All readers share the cursor, so that only one fetch's bytes are kept alive. */
const cursor = new Cursor();

/** Compiles the last of `texts`, which may use the named types of those before it. Throws if one is not Avro. */
export function valueReader(texts: readonly string[], part: RecordPart | 'keyMembers'): ValueReader {
  const transcode = new Compiler(parseSchema(texts))[part]();
  return (data, start, end, out) => {
    const before = out.length;
    cursor.open(data, start, end, out);
    try {
      transcode(cursor, out, 0);
      // The line break that follows counts as part of the row.
      cursor.checkRoom(out, 1);
      if (cursor.at < end) throw invalidAvro(`it goes on for ${plural(end - cursor.at, 'byte')} after its end`);
      return undefined;
    } catch (error) {
      out.length = before;
      if (error instanceof BadValueError) return error.message;
      throw error;
    }
  };
}

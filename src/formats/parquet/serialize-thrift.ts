import { ByteWriter } from '../../base/bytes.js';
import { lazyModule } from '../../base/lazy.js';

/** The calls of Thrift's compact protocol that we make ourselves. */
export type Protocol = Record<
  `write${'Struct' | 'Field'}${'Begin' | 'End'}` | `write${'FieldStop' | 'Bool' | 'Byte' | 'I32' | 'Binary'}`,
  (...args: unknown[]) => void
>;

export interface Struct {
  write(out: Protocol): void;
}

const thrift = lazyModule<{ TCompactProtocol: new (transport: { write(bytes: Uint8Array): void }) => Protocol }>(
  'parquetjs-lite/modules/thrift-lite/index.js',
);

/**
 * Like `serializeThrift` of parquetjs-lite, which calls `new Buffer` for every number. Node takes a stack trace at each
 * of the first 10,000 such calls, and that made a small batch take half as long again.
 */
export function serializeThrift(struct: Struct): Buffer {
  const out = new ByteWriter();
  const protocol = new (thrift().TCompactProtocol)({ write: (bytes) => out.bytes(bytes) });
  struct.write(
    Object.assign(protocol, {
      writeByte: (value: number) => out.byte(value),
      writeVarint32: (value: number) => out.varint(value >>> 0),
      writeI64: (value: number) => out.zigzag(value),
      writeString: (text: string) => protocol.writeBinary(Buffer.from(text)),
    }),
  );
  return out.written();
}

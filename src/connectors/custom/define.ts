import { checkFunction, checkOptions, checkText } from '../../base/options.js';
import type { Sink, SinkProvider } from '../../contracts/sink.js';
import type { Source } from '../../contracts/source.js';
import type { LoggedContext } from '../reading/logged-input.js';
import type { ConnectorContext } from './calls.js';
import { CustomReader } from './reader.js';
import type { OpenSink, OpenSource } from './types.js';
import { type CustomReceipt, CustomWriter } from './writer.js';

interface Definition<Opened> {
  /** The checkpoint knows the connector by this name. */
  readonly name: string;
  open(context: ConnectorContext): Opened | Promise<Opened>;
}

function checkDefinition(caller: string, definition: Definition<unknown>): void {
  checkOptions(caller, definition, ['name', 'open']);
  checkText(`The name of ${caller}`, definition.name);
  checkFunction(`The open of ${caller}`, definition.open);
}

/** A source of your own, which is read by offsets. The engine stores those, and retries a call that fails. */
export function defineSource<Offset>(definition: Definition<OpenSource<Offset>>): Source {
  checkDefinition('defineSource', definition);
  const { name } = definition;
  return {
    kind: 'source',
    type: 'custom',
    identify: () => [`the source defined as ${JSON.stringify(name)}`],
    open: (context: LoggedContext) => CustomReader.open(name, (given) => definition.open(given), context),
  };
}

/** A sink of your own. It gets each batch after its commit, and again with the same rows and id until that succeeds. */
export function defineSink<Row = Record<string, unknown>>(definition: Definition<OpenSink<Row>>): Sink<Row> {
  checkDefinition('defineSink', definition);
  const { name } = definition;
  const target: SinkProvider<CustomReceipt> = {
    type: 'custom',
    usesSpool: true,
    ownsReceipt: (receipt) => receipt.name === name,
    open: (context) => CustomWriter.open(name, (given) => definition.open(given), context),
  };
  return { kind: 'sink', target };
}

// Each step returns a column that its schema lacks. stream.test.ts reads what the compiler says about that.
import { fromFiles, readStream, t } from 'millrace';

const stream = readStream(fromFiles('in'), { usr: t.string(), tmp: t.double() });
const grouped = stream.groupByKey('usr');

stream.map((row) => ({ ...row, aNumber: 1 }));
stream.map((row) => ({ ...row, aString: row.usr }));
stream.map((row) => ({ ...row, aNull: null }));
stream.map((row) => ({ ...row, anyValue: JSON.parse(row.usr) }));
stream.flatMap((row) => [{ ...row, ofFlatMap: 1 }]);
stream.mapBatch(async (rows) => rows.map((row) => ({ ...row, ofMapBatch: 1 })));
grouped.mapGroupsWithState((_, [row]) => ({ ...row, ofMapGroups: 1 }));
grouped.flatMapGroupsWithState((_, [row]) => [{ ...row, ofFlatMapGroups: 1 }]);
grouped.transformWithState({ onRows: (_, [row]) => [{ ...row, ofTransform: 1 }] });

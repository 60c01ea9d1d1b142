// Prints what one pattern makes of the sample in events/: npx millrace run patterns/try.mjs --drain
// To try another pattern, change the second import.
import { toConsole } from 'millrace';
import { builtIn as pattern } from './sessions.ts';

export default pattern.writeStream(toConsole());

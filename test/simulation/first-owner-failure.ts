// A program that tells stories of several owners until one fails. owners.test.ts bundles it with a broken engine.
import { meetCarelessStore, tellStory } from './owners.js';

try {
  await meetCarelessStore();
  for (let seed = 0; seed < Number(process.argv[2]); seed++) await tellStory(seed);
  console.log('Nothing failed.');
} catch (error) {
  console.log(error.message);
}

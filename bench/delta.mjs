export async function delta(_options) {
  throw new Error('This workload is not built.');
}

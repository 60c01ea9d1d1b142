export async function mqtt(_options) {
  throw new Error('This workload is not built.');
}

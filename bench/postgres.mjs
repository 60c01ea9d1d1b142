export async function postgres(_options) {
  throw new Error('This workload is not built.');
}

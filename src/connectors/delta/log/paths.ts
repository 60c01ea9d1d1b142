// The `path` of an add or a remove is a URI, so the folder `usr=a%20b` is logged as `usr=a%2520b`.

/** The file's name relative to the table, unless the path `isAbsolute`. */
export function decodePath(path: string): string {
  // Some writers leave a percent sign that starts no escape.
  return path.replace(/(?:%[\da-f]{2})+/gi, (escapes) => Buffer.from(escapes.replaceAll('%', ''), 'hex').toString());
}

export function encodePath(name: string): string {
  return encodeURIComponent(name).replaceAll('%2F', '/').replaceAll('%3D', '=');
}

/** Whether a path, as it is logged, starts with a scheme or a slash. The files of a shallow clone do. */
export function isAbsolute(path: string): boolean {
  return /^(?:[a-z][a-z\d+.-]*:)?\//i.test(path);
}

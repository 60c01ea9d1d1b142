/** The limit on a number's characters, and on its digits once the exponent is applied. */
export const MAX_NUMBER_LENGTH = 1200;
/** The most digits that `toPrecision` accepts. */
export const MAX_PRINTED_DIGITS = 100;

/** Multiplies a number's text by 10 to the `shift`, and splits it at the point. Undefined if it is no number. */
export function splitDecimal(text: string, shift = 0): { whole: bigint; rest: string } | undefined {
  const [, sign, before, after = '', exponent = '0'] = /^([+-]?)(\d*)(?:\.(\d*))?(?:e([+-]?\d+))?$/i.exec(text) ?? [];
  if (before === undefined) return undefined;
  const point = before.length + Number(exponent) + shift;
  if (Math.abs(point) > MAX_NUMBER_LENGTH) return undefined;
  const digits = '0'.repeat(Math.max(0, -point)) + (before + after).padEnd(point, '0');
  const cut = Math.max(0, point);
  return {
    whole: BigInt(`${sign === '-' ? '-' : ''}0${digits.slice(0, cut)}`),
    rest: digits.slice(cut).replace(/0+$/, ''),
  };
}

/** Prints an unscaled integer as a decimal with `scale` digits after the point. */
export function decimalText(digits: bigint | number, scale: number): string {
  const text = String(digits < 0 ? -digits : digits).padStart(scale + 1, '0');
  return `${digits < 0 ? '-' : ''}${scale > 0 ? `${text.slice(0, -scale)}.${text.slice(-scale)}` : text}`;
}

/** The reverse of `decimalText`. */
export function digitsOf(text: string): bigint {
  return BigInt(text.replace('.', ''));
}

/** Whether a JSON reader could round a decimal: it has over 15 significant digits, and is no 64-bit integer. */
export function isLongDecimal(text: string): boolean {
  if (text.length <= 15 || significantDigits(text).length <= 15) return false;
  return text.includes('.') || BigInt.asIntN(64, BigInt(text)) !== BigInt(text);
}

/** The digits of a number before its exponent, with no zero at either end. */
export function significantDigits(number: string): string {
  const digits = (/[1-9][\d.]*|[eE]/.exec(number)?.[0] ?? '').replace(/[.eE]/, '');
  let end = digits.length;
  while (digits[end - 1] === '0') end--;
  return digits.slice(0, end);
}

/** Whether `stored` is printed with these significant digits, at its shortest or at their length. */
export function showsDigits(stored: number, digits: string): boolean {
  return digits === significantDigits(stored.toPrecision(digits.length)) || digits === significantDigits(`${stored}`);
}

/** Whether a number loses digits as a double. A double that was printed at length, as by `%.18e`, loses none. */
export function exceedsDouble(text: string): boolean {
  const double = Number(text);
  const digits = significantDigits(text);
  if (digits === '') return false;
  if (!Number.isFinite(double) || digits.length >= MAX_PRINTED_DIGITS) return true;
  return (
    !showsDigits(double, digits) &&
    // C rounds a tie to the even digit, where JavaScript rounds it up.
    digits !== significantDigits(double.toExponential(digits.length).replace('5e', 'e'))
  );
}

/** A number's significant digits and exponent, which are the same for all spellings of one exact value. */
export function exactSpelling(number: string): string {
  const [mantissa, exponent = 0] = number.split(/e/i);
  const [whole, fraction = ''] = mantissa.split('.');
  const digits = significantDigits(mantissa);
  if (digits === '') return '0';
  const zeros = (whole + fraction).replace(/^[+-]?0*/, '').length - digits.length;
  return `${number[0] === '-' ? '-' : ''}${digits}e${BigInt(exponent) + BigInt(zeros - fraction.length)}`;
}

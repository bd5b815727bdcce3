// Each formatter shows a dash for what could not be measured.
const orDash = format => n => Number.isFinite(n) ? format(n) : '–';

const scaled = (step, units) => orDash(n => {
  let unit = 0;
  for (; n >= 999.5 && unit < units.length - 1; unit++) n /= step;
  return Number(n.toPrecision(n < 1 ? 2 : 3)) + units[unit];
});

const microseconds = scaled(1000, [' µs', ' ms', ' s']);

export const count = scaled(1000, ['', 'k', 'M', 'G']);
export const bytes = scaled(1024, [' B', ' KiB', ' MiB', ' GiB', ' TiB']);
export const seconds = n => microseconds(n * 1e6);
export const percent = orDash(n => Number((100 * n).toFixed(n < 0.1 || n > 0.99 ? 1 : 0)) + '%');

export function age(s) {
  const [size, unit] = [[86400, 'd'], [3600, 'h'], [60, 'min']].find(([size]) => s >= 2 * size) ?? [1, 's'];
  return `${Math.floor(s / size)} ${unit}`;
}

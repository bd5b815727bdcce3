import { age } from './format.js';

const [left, above, below] = [44, 6, 18];
export const longestSpan = 300;
// A longer silence is drawn as a gap.
const longestStep = 10;

function shape(tag, attributes, text = '') {
  const element = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

// ceiling is a round number, with a round half, that is at least n.
function ceiling(n) {
  const power = 10 ** Math.floor(Math.log10(n));
  return power * [1, 2, 4, 6, 8, 10].find(step => step * power >= n * (1 - 1e-9));
}

// A Plot draws lines of {name, tone, of(interval)} in a section. Its scale reaches at least to least.
export class Plot {
  points = [];

  constructor(section, format, least, lines) { Object.assign(this, { section, format, least, lines }); }

  add(interval) {
    const time = interval.after.time;
    this.points = this.points.filter(p => p.time >= time - longestSpan);
    this.points.push({ time, values: this.lines.map(line => line.of(interval)) });
    this.#drawLegend();
    this.#drawLines();
  }

  #drawLegend() {
    this.section.querySelector('.legend').replaceChildren(...this.lines.map((line, i) => {
      const entry = document.createElement('span'), value = document.createElement('b');
      value.textContent = this.format(this.points.at(-1).values[i]);
      entry.className = line.tone;
      entry.append(value, ' ' + line.name);
      return entry;
    }));
  }

  #drawLines() {
    const svg = this.section.querySelector('svg'), { width, height } = svg.getBoundingClientRect(), now = this.points.at(-1).time;
    const span = [30, 60, 120].find(span => span >= now - this.points[0].time) ?? longestSpan;
    const top = ceiling(Math.max(this.least, ...this.points.flatMap(p => p.values).filter(Number.isFinite)));
    const x = time => width - (width - left) * (now - time) / span, y = value => above + (height - above - below) * (1 - value / top);
    svg.replaceChildren(
      ...[0, top / 2, top].flatMap(value => [
        shape('line', { x1: left, x2: width, y1: y(value), y2: y(value) }),
        shape('text', { x: left - 6, y: y(value) + 4, 'text-anchor': 'end' }, value ? this.format(value) : '0'),
      ]),
      shape('text', { x: left, y: height - 2 }, age(span) + ' ago'),
      shape('text', { x: width, y: height - 2, 'text-anchor': 'end' }, 'now'),
      ...this.lines.map((line, i) => {
        let last = -Infinity;
        const steps = this.points.map(({ time, values }) => {
          const known = Number.isFinite(values[i]), joined = time - last <= longestStep;
          last = known ? time : -Infinity;
          return known ? `${joined ? 'L' : 'M'}${x(time).toFixed(1)} ${y(values[i]).toFixed(1)}h0` : '';
        });
        return shape('path', { class: line.tone, d: steps.join('') });
      }).reverse(),
    );
  }
}

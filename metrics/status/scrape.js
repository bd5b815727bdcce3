// A Scrape is one reading of /metrics.
export class Scrape {
  #families = new Map();

  constructor(text) {
    for (const [, name, labelText = '', value] of text.matchAll(/^(\w+)(?:\{(.*)\})? (\S+)$/gm)) {
      const labels = {};
      for (const [, label, quoted] of labelText.matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/g)) {
        labels[label] = quoted.replace(/\\(.)/g, '$1');
      }
      if (name.startsWith('go_')) continue;
      if (!this.#families.has(name)) this.#families.set(name, []);
      this.#families.get(name).push({ labels, value: Number(value) });
    }
    // The server's own clock, which a slow network or a sleeping tab does not bend.
    this.time = this.sum('memcached_uptime_seconds');
  }

  series(name) { return this.#families.get(name) ?? []; }

  labels(name) { return this.series(name)[0]?.labels; }

  sum(name, wanted = {}) {
    const matches = s => Object.entries(wanted).every(([label, value]) => s.labels[label] === value);
    return this.series(name).filter(matches).reduce((total, s) => total + s.value, 0);
  }
}

// An Interval is what happened between two scrapes.
export class Interval {
  constructor(before, after) {
    this.before = before;
    this.after = after;
  }

  rate(name, wanted) {
    return Math.max(0, this.after.sum(name, wanted) - this.before.sum(name, wanted)) / (this.after.time - this.before.time);
  }

  // quantile interpolates within a bucket, as Prometheus does. It is NaN if nothing was counted.
  quantile(histogram, q) {
    const name = histogram + '_bucket', rank = q * this.rate(name, { le: '+Inf' });
    let lower = 0, below = 0;
    for (const le of new Set(this.after.series(name).map(s => s.labels.le))) {
      const upTo = this.rate(name, { le }), upper = le === '+Inf' ? lower : Number(le);
      if (upTo > 0 && upTo >= rank) return lower + (upper - lower) * (rank - below) / (upTo - below);
      [lower, below] = [upper, upTo];
    }
    return NaN;
  }
}

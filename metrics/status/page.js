import { age, bytes, count, percent, seconds } from './format.js';
import { Plot } from './plot.js';
import { Interval, Scrape } from './scrape.js';
import { judge, measure } from './verdict.js';

const period = 1000, patience = 5000;
// The verdict and the path rest on this many seconds, so that they do not flicker.
const steady = 5;

const element = id => document.getElementById(id);
const write = (id, text) => { element(id).textContent = text; };
const fill = (id, share) => { element(id).style.width = `${100 * Math.min(share || 0, 1)}%`; };

const commands = wanted => interval => interval.rate('memcached_commands_total', wanted);
const gets = commands({ command: 'get' }), hits = commands({ command: 'get', status: 'hit' });
const latency = q => interval => interval.quantile('hetm_request_duration_seconds', q);
const plots = [
  new Plot(element('requests'), count, 10, [
    { name: 'gets', tone: 'cpu', of: gets },
    { name: 'others', tone: 'other', of: i => Math.max(0, commands()(i) - gets(i)) },
  ]),
  new Plot(element('hits'), percent, 1, [{ name: 'hits', tone: 'cpu', of: i => hits(i) / gets(i) }]),
  new Plot(element('latency'), seconds, 1e-5, [
    { name: 'median', tone: 'cpu', of: latency(0.5) },
    { name: 'p99', tone: 'other', of: latency(0.99) },
  ]),
  new Plot(element('evictions'), count, 10, [
    { name: 'evicted', tone: 'cpu', of: i => i.rate('memcached_items_evicted_total') },
    { name: 'expired', tone: 'other', of: i => i.rate('memcached_items_reclaimed_total') },
  ]),
];

function showHealth(tone, text) {
  element('health').className = 'pill ' + tone;
  write('health', text);
}

function showServer(now, notReady) {
  const device = now.labels('hetm_device_up')?.device, mode = now.labels('hetm_dispatch_info')?.mode;
  if (notReady) showHealth('warn', notReady);
  else if (device && !now.sum('hetm_device_up')) showHealth('warn', 'serving without its device');
  else showHealth('good', 'serving');
  write('version', now.labels('hetm_build_info')?.version ?? '');
  const name = device ? `device: ${now.labels('hetm_device_info')?.name ?? device}` : 'no device';
  write('about', now.time ? [name, mode && `${mode} dispatch`, `up ${age(now.time)}`].filter(Boolean).join(' · ') : '');
}

function showMemory(now) {
  const held = now.sum('memcached_current_bytes'), limit = now.sum('memcached_limit_bytes'), items = now.sum('memcached_current_items');
  const [resident, needed, allowed] = ['process_resident_memory_bytes', 'hetm_memory_needed_bytes', 'hetm_memory_allowed_bytes'].map(name => now.sum(name) || NaN);
  const most = Math.min(needed || Infinity, allowed || Infinity);
  write('cache-bytes', `${bytes(held)} of ${bytes(limit)}`);
  fill('cache-bar', held / limit);
  write('process-bytes', `${bytes(resident)} of ${bytes(most)}`);
  fill('process-bar', resident / most);
  element('process-bar').className = resident > 0.95 * allowed ? 'bad' : '';
  write('needed', bytes(needed));
  write('allowed', bytes(allowed));
  write('items', count(items));
  write('mean-item', bytes(held / items));
  write('connections', `${now.sum('memcached_current_connections')} of ${now.sum('memcached_max_connections')}`);
}

function showVerdict(m) {
  const [tone, answer, reason] = judge(m);
  element('verdict').className = tone;
  write('answer', answer);
  write('reason', reason);
  for (const side of ['cpu', 'device']) {
    write(side + '-share', percent(m[side] / m.total));
    fill(side + '-bar', m[side] / m.total);
  }
}

function showPath(m, now) {
  const shared = m.mode === 'shared', own = (commits, stolen) => shared ? 0 : Math.max(0, commits - stolen);
  const cpuOwn = own(m.cpu, m.cpuSteals), deviceOwn = own(m.device, m.deviceSteals);
  const flows = {
    'in-cpu': cpuOwn + m.deviceSteals, 'in-gpu': deviceOwn + m.cpuSteals, 'in-shared': shared ? m.total : 0,
    'cpuq-cpu': cpuOwn, 'gpuq-device': deviceOwn, 'shared-cpu': shared ? m.cpu : 0, 'shared-device': shared ? m.device : 0,
    'cpu-steals': m.cpuSteals, 'device-steals': m.deviceSteals,
  };
  for (const [id, rate] of Object.entries(flows)) {
    const edge = element(id), label = edge.querySelector('text');
    edge.classList.toggle('idle', !(rate > 0));
    edge.querySelector('path').setAttribute('stroke-width', rate > 0 ? 1.5 + 16 * rate / m.total : 1);
    if (id.endsWith('steals')) label.textContent = m.kind && !shared ? `${count(rate)} stolen` : '';
    else if (label) label.textContent = rate > 0 ? count(rate) : '';
  }
  for (const queue of ['cpu', 'gpu', 'shared']) write('depth-' + queue, `${count(now.sum('hetm_queue_depth', { queue }))} waiting`);
  write('total', count(m.total));
  write('cpu-commits', `${count(m.cpu)} committed`);
  write('cpu-note', `${count(m.conflicts)} tried again`);
  write('device-commits', !m.kind ? 'none' : m.up ? `${count(m.device)} committed` : 'down');
  write('device-note', m.batch ? `in batches of ${count(Math.round(m.batch))}` : '');
  element('device-node').classList.toggle('off', !m.up);
  write('rounds', `${count(m.rounds)} rounds`);
  write('aborted', `${percent(m.aborted || 0)} aborted`);
  write('paused', `CPU paused ${percent(m.paused)}`);
}

let recent = [];

function show(now) {
  if (now.time <= recent.at(-1)?.time) { // the server has restarted
    recent = [];
    for (const plot of plots) plot.points = [];
  }
  showMemory(now);
  if (recent.length > 0) {
    for (const plot of plots) plot.add(new Interval(recent.at(-1), now));
    const m = measure(new Interval(recent[0], now));
    showVerdict(m);
    showPath(m, now);
  }
  recent = [...recent.filter(scrape => scrape.time > now.time - steady), now];
}

async function refresh() {
  const get = path => fetch(path, { cache: 'no-store', signal: AbortSignal.timeout(patience) });
  let now, notReady;
  try {
    const [metrics, ready] = await Promise.all([get('metrics'), get('readyz')]);
    if (!metrics.ok) throw new Error(metrics.statusText);
    const [text, readiness] = await Promise.all([metrics.text(), ready.text()]);
    [now, notReady] = [new Scrape(text), ready.ok ? '' : readiness.trim()];
  } catch {
    showHealth('bad', 'not answering');
  }
  setTimeout(refresh, period);
  document.querySelector('main').classList.toggle('stale', !now?.time);
  if (now) showServer(now, notReady);
  if (now?.time) show(now);
}

refresh();

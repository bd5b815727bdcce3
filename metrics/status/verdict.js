import { bytes, percent } from './format.js';

// measure reduces an Interval to what is said of the two sides.
export function measure(interval) {
  const now = interval.after, rate = interval.rate.bind(interval);
  const cpu = rate('hetm_commits_total', { side: 'cpu' }), device = rate('hetm_commits_total', { side: 'device' });
  const info = now.labels('hetm_device_info'), flag = now.labels('hetm_device_up')?.device;
  return {
    cpu, device, total: cpu + device, share: device / (cpu + device),
    cpuSteals: rate('hetm_steals_total', { side: 'cpu' }), deviceSteals: rate('hetm_steals_total', { side: 'device' }),
    rounds: rate('hetm_rounds_total'), aborted: rate('hetm_rounds_aborted_total') / rate('hetm_rounds_total'),
    wasted: rate('hetm_device_wasted_seconds_total') / rate('hetm_phase_seconds_total', { phase: 'execute' }),
    paused: rate('hetm_cpu_blocked_seconds_total'),
    batch: rate('hetm_batch_size_sum') / rate('hetm_batch_size_count'),
    conflicts: rate('hetm_aborts_total', { side: 'cpu' }),
    kind: flag === 'emulated' ? flag : info?.kind ?? flag, up: now.sum('hetm_device_up') > 0,
    mode: now.labels('hetm_dispatch_info')?.mode,
    replica: now.sum('memcached_limit_bytes'), needed: now.sum('hetm_memory_needed_bytes'), allowed: now.sum('hetm_memory_allowed_bytes'),
  };
}

// Below this share, the device does not repay a second replica.
const worthwhile = 0.05;

// judge returns a tone, an answer and its reason.
export function judge(m) {
  if (!m.kind) {
    return m.allowed > 0 && m.needed + 1.1 * m.replica > m.allowed
      ? ['', 'There is no device', `The CPU serves alone. A device's replica would not fit in the ${bytes(m.allowed)} that this process is allowed.`]
      : ['', 'There is no device', 'The CPU serves alone, as --device none asks.'];
  }
  if (!m.up) return ['bad', 'No: it is down', 'The CPU serves alone and no data is lost. The log has the cause, and the device is being retried.'];
  if (!(m.total > 0)) return ['', 'Nothing to help with', 'No requests are arriving.'];
  if (m.wasted > 0.5) {
    return ['bad', 'No: its work is thrown away', `${percent(m.wasted)} of its time goes to aborted rounds, because both sides write the same keys. Use --dispatch adaptive, or shorten --round-length.`];
  }
  if (m.share < worthwhile) {
    return ['warn', 'Not at this load', `It commits ${percent(m.share)} of the work. It is given work only when many requests wait at once and there is a core to drive it.`];
  }
  if (m.paused > m.share) {
    return ['warn', 'No: it costs more than it takes', `It commits ${percent(m.share)} of the work, but rounds pause the CPU for ${percent(m.paused)} of the time. Raise --min-batch and --round-length.`];
  }
  if (m.kind === 'emulated' || m.kind === 'cpu') {
    return ['warn', `It takes ${percent(m.share)} of the work, but adds no hardware`, `${m.kind === 'cpu' ? 'This OpenCL device runs' : 'The device is emulated'} on the CPU's own cores. Without a GPU, --device none needs half the memory.`];
  }
  return ['good', `Yes: it takes ${percent(m.share)} of the work`, `${percent(m.wasted || 0)} of its time is lost to aborted rounds, and they pause the CPU for ${percent(m.paused)} of the time.`];
}

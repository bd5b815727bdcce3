<?php
// php-memcached over both protocols, then as the session handler.
[, $host, $port, $user, $password] = array_pad($argv, 5, null);

set_error_handler(fn ($level, $message, $file, $line) => throw new ErrorException($message, 0, $level, $file, $line));

function check(bool $holds): void
{
    if (!$holds) {
        throw new Exception('check failed');
    }
}

// SASL exists only in the binary protocol.
foreach ($user ? [true] : [false, true] as $binary) {
    $m = new Memcached();
    $m->setOption(Memcached::OPT_BINARY_PROTOCOL, $binary);
    $m->setOption(Memcached::OPT_TCP_NODELAY, true);
    $m->setOption(Memcached::OPT_CONNECT_TIMEOUT, 30000);
    $m->setOption(Memcached::OPT_POLL_TIMEOUT, 30000);
    if ($user) {
        $m->setSaslAuthData($user, $password);
    }
    $m->addServer($host, (int) $port);
    check($m->flush());
    check($m->get('n') === false && $m->getResultCode() === Memcached::RES_NOTFOUND);
    check($m->set('n', 1) && $m->increment('n', 41) === 42);
    check(!$m->add('n', 0) && !$m->replace('absent', 0));
    check(!$binary || $m->increment('fresh', 1, 10, 100) === 10);
    check($m->set('array', ['a' => [1, 2]], 100) && $m->touch('array', 200));
    $found = $m->get('array', null, Memcached::GET_EXTENDED);
    check($found['value'] === ['a' => [1, 2]]);
    check($m->cas($found['cas'], 'array', 'new') && !$m->cas($found['cas'], 'array', 'newer'));
    check($m->delete('array') && !$m->delete('array'));

    $many = [];
    for ($i = 0; $i < 300; $i++) {
        $many["k$i"] = str_repeat('v', 20 * $i);
    }
    check($m->setMulti($many) && $m->getMulti(array_keys($many)) == $many);
    check(str_starts_with(current($m->getVersion()), '1.6.'));
    check(current($m->getStats())['curr_items'] > 300);
}

ini_set('session.save_handler', 'memcached');
ini_set('session.save_path', "$host:$port");
ini_set('session.use_cookies', '0');
ini_set('session.cache_limiter', '');
ini_set('memcached.sess_connect_timeout', '30000');
ini_set('memcached.sess_prefix', 'session.');
if ($user) {
    ini_set('memcached.sess_sasl_username', $user);
    ini_set('memcached.sess_sasl_password', $password);
}
session_id('visitor');
for ($visit = 0; $visit < 5; $visit++) {
    check(session_start() && ($_SESSION['visits'] ?? 0) === $visit);
    check($m->get('session.lock.visitor') !== false);
    $_SESSION['visits'] = $visit + 1;
    check(session_write_close());
    $_SESSION = [];
}
check($m->get('session.visitor') === 'visits|i:5;');
// A session that has not changed is only touched.
check(session_start() && session_write_close());
check(session_start() && session_destroy());
check($m->get('session.visitor') === false);
echo "ok\n";

# Dalli over the binary protocol, which is its default.
require 'dalli'

def check(holds)
  raise 'check failed' unless holds
end

host, port, user, password = ARGV
options = { socket_timeout: 30, namespace: 'app' }
options.update(username: user, password: password) if user
c = Dalli::Client.new("#{host}:#{port}", options)

check c.version.values.first.start_with?('1.6.')
check c.set('object', { list: [1, 2] }, 100) && c.get('object') == { list: [1, 2] }
check !c.add('object', 1)
c.replace('absent', 1)
check c.get('absent').nil?
check c.cas('object') { |old| old[:list].sum } && c.get('object') == 3
_, token = c.get_cas('object')
check c.set_cas('object', 4, token) && !c.set_cas('object', 5, token)
check c.touch('object', 200) && c.gat('object', 300) == 4
check c.delete('object') && c.get('object').nil?
check c.incr('n', 1, 0, 10) == 10 && c.incr('n', 32) == 42 && c.decr('n', 100).zero?
check c.incr('absent').nil?
check c.set('s', 'b', 0, raw: true) && c.append('s', 'c') && c.prepend('s', 'a') && c.get('s') == 'abc'
check c.fetch('computed') { 'first' } == 'first' && c.fetch('computed') { 'second' } == 'first'

many = (0...300).to_h { |i| ["k#{i}", 'v' * (20 * i)] }
c.multi { many.each { |key, value| c.set(key, value) } }
check c.get_multi(many.keys + ['absent']) == many

check c.stats.values.first['get_hits'].to_i > 300
c.flush
check c.get('n').nil?
puts 'ok'

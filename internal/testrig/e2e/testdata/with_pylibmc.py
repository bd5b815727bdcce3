"""pylibmc over the binary protocol."""
import sys

import pylibmc

login = dict(zip(("username", "password"), sys.argv[3:]))
behaviors = {"cas": True, "tcp_nodelay": True, "connect_timeout": 30000, "_poll_timeout": 30000}
c = pylibmc.Client([f"{sys.argv[1]}:{sys.argv[2]}"], binary=True, behaviors=behaviors, **login)

assert c.set("n", 1)
assert c.incr("n", 41) == 42
assert c.decr("n", 2) == 40
assert not c.add("n", 0)
assert c.replace("n", 7) and c.get("n") == 7
assert c.set("s", "b") and c.append("s", "c") and c.prepend("s", "a")
value, token = c.gets("s")
assert value == "abc"
assert c.cas("s", "new", token)
assert not c.cas("s", "newer", token)
assert c.touch("s", 100) and not c.touch("absent", 100)
assert c.delete("s") and c.get("s") is None

many = {f"k{i}": {"index": i, "bytes": b"\r\n\0" * i} for i in range(300)}
assert c.set_multi(many) == []
assert c.get_multi([*many, "absent"]) == many
assert c.set("large", b"x" * 900_000) and c.get("large") == b"x" * 900_000
try:
    c.set("large", b"x" * (2 << 20))
    sys.exit("an oversized value was accepted")
except pylibmc.TooBig:
    pass

assert int(c.get_stats()[0][1]["get_hits"]) > 300
c.flush_all()
assert c.get("n") is None
print("ok")

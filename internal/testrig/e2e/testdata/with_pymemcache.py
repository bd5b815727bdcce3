"""pymemcache over the text protocol."""
import sys

from pymemcache import serde
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheServerError

address = (sys.argv[1], int(sys.argv[2]))
c = Client(address, timeout=30, allow_unicode_keys=True)

# Its writes are noreply by default.
c.set("a", "1")
assert c.incr("a", 41) == 42
assert c.decr("a", 100) == 0
assert c.add("a", "x", noreply=False) is False
assert c.replace("absent", "x", noreply=False) is False
c.set("clé", "b")
c.append("clé", "c")
c.prepend("clé", "a")
value, token = c.gets("clé")
assert value == b"abc"
assert c.cas("clé", "new", token) is True
assert c.cas("clé", "newer", token) is False
assert c.cas("absent", "x", token) is None
assert c.touch("clé", -1, noreply=False) is True
assert c.get("clé") is None

many = {f"k{i}": b"v" * i for i in range(500)}
assert c.set_many(many, noreply=False) == []
assert c.get_many([*many, "absent"]) == many
c.delete_many(list(many))
assert c.get_many(list(many)) == {}

try:
    c.set("a", b"x" * (2 << 20), noreply=False)
    sys.exit("an oversized value was accepted")
except MemcacheServerError as error:
    assert "too large" in str(error)
assert c.get("a") is None

objects = Client(address, timeout=30, serde=serde.pickle_serde)
objects.set("object", {"list": [1, 2]})
assert objects.get("object") == {"list": [1, 2]}

assert c.version().startswith(b"1.6.")
assert c.stats()[b"get_hits"] > 500
assert c.stats("settings")[b"item_size_max"] == 1 << 20
assert c.flush_all(noreply=False) is True
assert objects.get("object") is None
print("ok")
